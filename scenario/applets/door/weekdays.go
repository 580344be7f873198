package door

import (
	"cmp"
	"fmt"
	"strings"
	"time"
)

// Weekdays is a set of days. Monday is the highest bit, and the lowest means nothing.
type Weekdays byte

// EveryDay holds all seven.
const EveryDay Weekdays = 0xFE

// numberOf counts from 1 for Monday to 7 for Sunday, as the card does.
func numberOf(day time.Weekday) byte { return byte((day+6)%7 + 1) }

func bitOf(number byte) Weekdays { return 1 << (8 - number) }

// Has reports whether the day is in the set.
func (w Weekdays) Has(day time.Weekday) bool { return w&bitOf(numberOf(day)) != 0 }

// ParseWeekday takes an English name, or its first three letters or more.
func ParseWeekday(name string) (time.Weekday, error) {
	name = strings.ToLower(strings.TrimSpace(name))
	for day := range time.Weekday(7) {
		if len(name) >= 3 && strings.HasPrefix(strings.ToLower(day.String()), name) {
			return day, nil
		}
	}
	return 0, fmt.Errorf("%.20q is not a weekday such as mon or sunday", name)
}

// ParseWeekdays takes "all", "none", or days and ranges as in "mon-wed,sat".
func ParseWeekdays(list string) (w Weekdays, err error) {
	switch strings.ToLower(strings.TrimSpace(list)) {
	case "all":
		return EveryDay, nil
	case "none":
		return 0, nil
	}
	for item := range strings.SplitSeq(list, ",") {
		from, to, isRange := strings.Cut(item, "-")
		if !isRange {
			to = from
		}
		day, fromErr := ParseWeekday(from)
		last, toErr := ParseWeekday(to)
		if err := cmp.Or(fromErr, toErr); err != nil {
			return 0, err
		}
		for w |= bitOf(numberOf(last)); day != last; day = (day + 1) % 7 {
			w |= bitOf(numberOf(day))
		}
	}
	return w, nil
}

// String returns what [ParseWeekdays] takes.
func (w Weekdays) String() string {
	var names []string
	for number := range time.Weekday(7) {
		if day := (number + 1) % 7; w.Has(day) {
			names = append(names, strings.ToLower(day.String()[:3]))
		}
	}
	return cmp.Or(strings.Join(names, ","), "none")
}

// MarshalText implements [encoding.TextMarshaler].
func (w Weekdays) MarshalText() ([]byte, error) { return []byte(w.String()), nil }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (w *Weekdays) UnmarshalText(written []byte) (err error) {
	*w, err = ParseWeekdays(string(written))
	return err
}

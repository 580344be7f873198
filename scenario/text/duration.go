package text

import (
	"fmt"
	"math/big"
	"regexp"
	"slices"
	"strings"
	"time"
)

const day = 24 * time.Hour

var unitNames = map[time.Duration]string{
	time.Nanosecond:  "ns",
	time.Microsecond: "us µs μs usec",
	time.Millisecond: "ms msec msecs millisecond milliseconds",
	time.Second:      "s sec secs second seconds sek sekunde sekunden",
	time.Minute:      "m min mins minute minutes minuten",
	time.Hour:        "h hr hrs hour hours std stunde stunden",
	day:              "d day days tag tage",
	7 * day:          "w week weeks woche wochen",
}

var (
	durationTerm  = regexp.MustCompile(`^(\d+(?: \d{3})*(?:[.,]\d*)?|[.,]\d+) *(\pL+)(?:\.(?: |$))?(?:, | )*`)
	clockDuration = regexp.MustCompile(`^(\d+):([0-5]\d):([0-5]\d)$`)
	isoDuration   = regexp.MustCompile(`^p((?:[\d.,]+[wd])*)(?:t((?:[\d.,]+[hms])+))?$`)
	bareNumber    = regexp.MustCompile(`^[\d.,]+$`)
	thousandComma = regexp.MustCompile(`^[1-9]\d{0,2},\d{3}$`)
)

// ParseDuration reads what [time.ParseDuration] does, and "30 s", "2min", "1,5 h", "7 days", "1:30:00" and "PT30S".
// A day has 24 hours. A number other than 0 needs its unit.
func ParseDuration(written string) (time.Duration, error) {
	refuse := func(format string, args ...any) (time.Duration, error) {
		return 0, fmt.Errorf(`%.64q is not a duration such as "10s" or "1h"%s`, written, fmt.Sprintf(format, args...))
	}
	rest := strings.ToLower(Plain(written))
	if duration, err := time.ParseDuration(rest); err == nil {
		return duration, nil
	}
	rest, negative := strings.CutPrefix(strings.TrimPrefix(rest, "+"), "-")
	rest = clockDuration.ReplaceAllString(strings.TrimSpace(rest), "${1}h${2}m${3}s")
	rest = isoDuration.ReplaceAllString(rest, "$1$2")
	if bareNumber.MatchString(rest) {
		return refuse(": the unit is missing")
	}
	total := new(big.Rat)
	for first := true; first || rest != ""; first = false {
		term := durationTerm.FindStringSubmatch(rest)
		if term == nil || len(term[1]) > 40 {
			return refuse("")
		}
		rest = rest[len(term[0]):]
		unit := unitOf(term[2])
		if unit == 0 {
			return refuse(": the units are ms, s, min, h, d and w")
		}
		if thousandComma.MatchString(term[1]) {
			return refuse(": its comma may mark thousands or decimals")
		}
		number, _ := new(big.Rat).SetString(strings.NewReplacer(",", ".", " ", "").Replace(term[1])) // as matched
		total.Add(total, number.Mul(number, big.NewRat(int64(unit), 1)))
	}
	if negative {
		total.Neg(total)
	}
	nanoseconds := new(big.Int).Quo(total.Num(), total.Denom())
	if !nanoseconds.IsInt64() {
		return refuse(": it is too long")
	}
	return time.Duration(nanoseconds.Int64()), nil
}

func unitOf(name string) time.Duration {
	for unit, names := range unitNames {
		if slices.Contains(strings.Fields(names), name) {
			return unit
		}
	}
	return 0
}

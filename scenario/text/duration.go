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
	durationTerm  = regexp.MustCompile(`^(\d+(?: \d{3})*(?:[.,]\d*)?|[.,]\d+) *(\pL+)(?:\.(?: |$))?(?:,| , )? *`)
	clockDuration = regexp.MustCompile(`^(\d+):([0-5]\d):([0-5]\d)$`)
	isoDuration   = regexp.MustCompile(`^p((?:[\d.,]+[wd])*)(?:t((?:[\d.,]+[hms])+))?$`)
	bareNumber    = regexp.MustCompile(`^[\d.,]+$`)
	capitalM      = regexp.MustCompile(`\d *M\b|\dM\d`)
	clockUnit     = regexp.MustCompile(`(?i)\d *[hs]|^[+-]?P.*T`)
	thousandComma = regexp.MustCompile(`^[1-9]\d{0,2},\d{3}$`)
)

// ParseDuration reads what [time.ParseDuration] does, and "30 s", "2min", "1,5 h", "7 days", "1:30:00" and "PT30S".
// A day has 24 hours. A number other than 0 needs its unit.
func ParseDuration(written string) (time.Duration, error) {
	refuse := func(format string, args ...any) (time.Duration, error) {
		return 0, fmt.Errorf(`%.64q is not a duration such as "10s" or "1h"%s`, written, fmt.Sprintf(format, args...))
	}
	plain := Plain(written)
	if capitalM.MatchString(plain) && !clockUnit.MatchString(plain) {
		return refuse(": M may mean months; write min for minutes, or give days")
	}
	rest := strings.ToLower(plain)
	if duration, err := time.ParseDuration(rest); err == nil {
		return duration, nil
	}
	rest, negative := strings.CutPrefix(strings.TrimPrefix(rest, "+"), "-")
	rest = clockDuration.ReplaceAllString(strings.TrimSpace(rest), "${1}h${2}m${3}s")
	rest = isoDuration.ReplaceAllString(rest, "$1$2")
	if bareNumber.MatchString(rest) {
		return refuse(": the unit is missing")
	}
	total := new(big.Int)
	for first := true; first || rest != ""; first = false {
		term := durationTerm.FindStringSubmatch(rest)
		if term == nil || len(term[1]) > 40 {
			return refuse("")
		}
		if !first && strings.ContainsAny(term[1][:1], ".,") {
			return refuse(": the mark before %q may start a fraction or part two numbers", term[1][1:])
		}
		rest = rest[len(term[0]):]
		unit := unitOf(term[2])
		if unit == 0 {
			return refuse(": the units are ms, s, min, h, d and w")
		}
		if thousandComma.MatchString(term[1]) {
			return refuse(": its comma may mark thousands or decimals")
		}
		total.Add(total, nanosecondsIn(term[1], unit))
	}
	if negative {
		total.Neg(total)
	}
	if !total.IsInt64() {
		return refuse(": it is too long")
	}
	return time.Duration(total.Int64()), nil
}

// nanosecondsIn takes a number that [durationTerm] has matched.
func nanosecondsIn(number string, unit time.Duration) *big.Int {
	whole, fraction, _ := strings.Cut(strings.NewReplacer(",", ".", " ", "").Replace(number), ".")
	digits, _ := new(big.Int).SetString(whole+fraction, 10)
	divisor, _ := new(big.Int).SetString("1"+strings.Repeat("0", len(fraction)), 10)
	digits.Mul(digits, big.NewInt(int64(unit)))
	return digits.Quo(digits, divisor)
}

func unitOf(name string) time.Duration {
	for unit, names := range unitNames {
		if slices.Contains(strings.Fields(names), name) {
			return unit
		}
	}
	return 0
}

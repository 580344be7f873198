package text

import (
	"fmt"
	"math/big"
	"regexp"
	"strings"
)

var (
	spacedDigits = regexp.MustCompile(`^[+-]?\d{1,3}([ '’]\d{3})+$`)
	markedDigits = regexp.MustCompile(`^[+-]?\d{1,3}([.,]\d{3})+$`)
	prefixed     = regexp.MustCompile(`(?i)^[+-]?(0[xob]|[1-9]\d*_)`)
)

// ParseWhole reads a whole number. It is decimal, leading zeros or not, unless it starts with 0x, 0o or 0b.
// Spaces may set off thousands.
func ParseWhole(written string) (*big.Int, error) {
	digits := Plain(written)
	if spacedDigits.MatchString(digits) {
		digits = strings.NewReplacer(" ", "", "'", "", "’", "").Replace(digits)
	}
	base := 10
	if prefixed.MatchString(digits) {
		base = 0
	}
	if number, ok := new(big.Int).SetString(digits, base); ok {
		return number, nil
	}
	cause := ""
	switch {
	case strings.HasSuffix(digits, "%"):
		cause = ": give a count, not a percentage"
	case markedDigits.MatchString(digits):
		cause = ": write it without separators"
	}
	return nil, fmt.Errorf("%.64q is not a whole number%s", written, cause)
}

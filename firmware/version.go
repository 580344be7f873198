package firmware

import (
	"cmp"
	"strings"
)

// compareVersions orders versions as dpkg does (Debian Policy §5.6.12), without epochs and revisions.
func compareVersions(a, b string) int {
	for a != "" || b != "" {
		for !atDigit(a) && a != "" || !atDigit(b) && b != "" {
			if order := cmp.Compare(weight(a), weight(b)); order != 0 {
				return order
			}
			a = a[1:]
			b = b[1:]
		}
		var numberA, numberB string
		numberA, a = cutNumber(a)
		numberB, b = cutNumber(b)
		if order := cmp.Or(cmp.Compare(len(numberA), len(numberB)), cmp.Compare(numberA, numberB)); order != 0 {
			return order
		}
	}
	return 0
}

func atDigit(s string) bool { return s != "" && s[0] >= '0' && s[0] <= '9' }

// weight puts a tilde before the end, and letters before other signs.
func weight(s string) int {
	switch {
	case s == "" || atDigit(s):
		return 0
	case s[0] == '~':
		return -1
	case s[0]|0x20 >= 'a' && s[0]|0x20 <= 'z':
		return int(s[0])
	}
	return int(s[0]) + 256
}

func cutNumber(s string) (number, rest string) {
	rest = strings.TrimLeft(s, "0123456789")
	return strings.TrimLeft(s[:len(s)-len(rest)], "0"), rest
}

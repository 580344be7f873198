package text

import (
	"fmt"
	"strings"
	"unicode"
)

var characterNames = map[rune]string{
	'\u00A0': "a no-break space",
	'\u202F': "a narrow no-break space",
	'\u200B': "a zero-width space",
	'\u00AD': "a soft hyphen",
	'\u2011': "a no-break hyphen",
	'–':      "an en dash",
	'—':      "an em dash",
	'−':      "a minus sign",
}

// IsInvisible reports whether r takes no room, as zero-width spaces and marks of direction.
func IsInvisible(r rune) bool { return unicode.Is(unicode.Cf, r) }

// IsOddSpace reports whether r shows as a space and is not ASCII's.
func IsOddSpace(r rune) bool { return r != ' ' && unicode.Is(unicode.Zs, r) }

// IsOddDash reports whether r is a dash or hyphen other than ASCII's.
func IsOddDash(r rune) bool { return r != '-' && unicode.Is(unicode.Pd, r) || r == '−' }

// IsOddQuote reports whether r is a typographic quote.
func IsOddQuote(r rune) bool { return strings.ContainsRune("“”„‟«»″‘’‚‛‹›", r) }

// IsLookalike reports whether r is what word processors and web pages put in the place of plain text.
func IsLookalike(r rune) bool {
	return IsInvisible(r) || IsOddSpace(r) || IsOddDash(r) || IsOddQuote(r)
}

// Describe names a character for a message.
func Describe(r rune) string {
	name := characterNames[r]
	switch {
	case name != "":
	case IsInvisible(r):
		name = "an invisible character"
	case IsOddSpace(r):
		name = "a typographic space"
	case IsOddDash(r):
		name = "a typographic dash"
	case IsOddQuote(r):
		name = "a typographic quote"
	default:
		name = fmt.Sprintf("the character %q", r)
	}
	return fmt.Sprintf("%s (%U)", name, r)
}

// Plain returns a pasted value as it would have been typed: with ASCII's spaces and hyphens, and without
// invisible characters or typographic quotes around it. It is not for names, paths or passwords.
func Plain(s string) string {
	s = strings.Map(func(r rune) rune {
		switch {
		case IsOddSpace(r):
			return ' '
		case IsOddDash(r):
			return '-'
		}
		return r
	}, WithoutInvisibles(s))
	return strings.TrimFunc(s, func(r rune) bool { return unicode.IsSpace(r) || IsOddQuote(r) })
}

// WithoutInvisibles drops what [IsInvisible] reports. Bytes that are not UTF-8 stay.
func WithoutInvisibles(s string) string {
	var out strings.Builder
	start := 0
	for i, r := range s {
		if r > unicode.MaxASCII && IsInvisible(r) {
			out.WriteString(s[start:i])
			start = i + len(string(r))
		}
	}
	if start == 0 {
		return s
	}
	return out.String() + s[start:]
}

// Package reach compares the reader patterns of access rules with the readers that there are.
package reach

import (
	"fmt"
	"regexp"
	"slices"
	"strings"

	"apdugate/agent/config"
)

// MatchesAny reports whether one of the patterns is this reader's.
func MatchesAny(patterns []string, name string) bool {
	return slices.ContainsFunc(patterns, func(pattern string) bool { return matches(pattern, name) })
}

// matches compares a whole name. Only * is special, because PC/SC names are full of brackets.
func matches(pattern, name string) bool {
	parts := strings.Split(pattern, "*")
	rest, ok := strings.CutPrefix(name, parts[0])
	if len(parts) == 1 {
		return ok && rest == ""
	}
	for _, part := range parts[1 : len(parts)-1] {
		if ok {
			_, rest, ok = strings.Cut(rest, part)
		}
	}
	return ok && strings.HasSuffix(rest, parts[len(parts)-1])
}

// Gap is a pattern that has lost its reader.
type Gap struct {
	// Rule counts the [[access]] blocks from 1.
	Rule    int
	Client  string
	Pattern string
	// Advice says what to write in its place.
	Advice string
}

// Cause leaves the client out, since the other clients may read it.
func (g Gap) Cause() string {
	return fmt.Sprintf("[[access]] %d reaches no reader with %q", g.Rule, g.Pattern)
}

// CauseWithClient is for those at the gateway.
func (g Gap) CauseWithClient() string {
	return fmt.Sprintf("[[access]] %d, for %s, reaches no reader with %q", g.Rule, g.Client, g.Pattern)
}

// Gaps finds the rules that reach none of the readers, and the patterns whose reader is there
// under another number. With no readers it finds none, since the rules are not the cause then.
func Gaps(rules []config.Access, readers []string) []Gap {
	if len(readers) == 0 {
		return nil
	}
	var gaps []Gap
	for i, rule := range rules {
		reached := matching(readers, rule.Readers...)
		for _, pattern := range rule.Readers {
			if len(matching(readers, pattern)) > 0 {
				continue
			}
			renumbered := matching(readers, withoutNumber(pattern))
			isRenumbered := len(matching(renumbered, rule.Readers...)) < len(renumbered)
			if len(reached) == 0 || isRenumbered {
				advice := advise(pattern, readers)
				gaps = append(gaps, Gap{Rule: i + 1, Client: rule.Client, Pattern: pattern, Advice: advice})
			}
		}
	}
	return gaps
}

func matching(readers []string, patterns ...string) []string {
	return slices.DeleteFunc(slices.Clone(readers), func(name string) bool { return !MatchesAny(patterns, name) })
}

// numbered ends in pcscd's numbers for a reader and its slot. The first is
// the lowest that was free when the reader came (PCSC #245).
var numbered = regexp.MustCompile(`^(.*[ *])[0-9A-F]{2}( [0-9A-F]{2})$`)

func withoutNumber(name string) string {
	return strings.ReplaceAll(numbered.ReplaceAllString(name, "$1*$2"), "**", "*")
}

func advise(pattern string, readers []string) string {
	if looser := withoutNumber(pattern); len(matching(readers, looser)) > 0 {
		return "pcscd's first number changes, so write " + offer(looser, readers)
	}
	candidates := alike(pattern, readers)
	if len(candidates) == 0 {
		candidates = readers
	}
	var offers []string
	for _, name := range candidates {
		offers = append(offers, offer(withoutNumber(name), readers))
	}
	return "plug that reader in, or write " + strings.Join(slices.Compact(offers), " or ")
}

// offer points out a pattern that would let a client reach more than one reader.
func offer(pattern string, readers []string) string {
	if count := len(matching(readers, pattern)); count > 1 {
		return fmt.Sprintf("%q (which reaches %d readers)", pattern, count)
	}
	return fmt.Sprintf("%q", pattern)
}

// alike returns the readers of the same model, which is what stands before the interface and the serial number.
func alike(pattern string, readers []string) []string {
	model := strings.TrimLeft(withoutNumber(pattern), "* ")
	if end := strings.IndexAny(model, "[(*"); end >= 0 {
		model = model[:end]
	}
	model = strings.ToLower(strings.TrimSpace(model))
	return slices.DeleteFunc(slices.Clone(readers), func(name string) bool {
		return !strings.Contains(strings.ToLower(name), model)
	})
}

package pcsc

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
)

// numbered is a name that ends in pcscd's numbers for the reader and for its slot.
var numbered = regexp.MustCompile(`^(?:(.*) |\s*)[[:xdigit:]]{2} ([[:xdigit:]]{2})$`)

func contains(name, part string) bool {
	return strings.Contains(strings.ToLower(name), strings.ToLower(part))
}

func (d *Driver) takes(reader string) bool {
	return len(d.matches) == 0 ||
		slices.ContainsFunc(d.matches, func(match string) bool { return contains(reader, match) })
}

// findRenumbered names a match that has lost its reader because pcscd gave that another
// number, as it does after a replug in mid-command (PCSC #245). It returns "" if there is none.
func (d *Driver) findRenumbered(readers []string) string {
	for _, match := range d.matches {
		wanted := numbered.FindStringSubmatch(match)
		if wanted == nil || slices.ContainsFunc(readers, func(name string) bool { return contains(name, match) }) {
			continue
		}
		for _, name := range readers {
			has := numbered.FindStringSubmatch(name)
			if has != nil && !d.takes(name) && contains(has[1], wanted[1]) && strings.EqualFold(has[2], wanted[2]) {
				return fmt.Sprintf(
					"match = %q takes no reader, and pcscd has %q; its numbers change, so write match = %q",
					match, name, has[1])
			}
		}
	}
	return ""
}

package inventory

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"apdugate/agent/api"
	"apdugate/scenario/text"
)

const draftsEnd = `
# Add a block for each client, as the gateways' [[access]] blocks name them.
# [[client]]
# name = "practice"
# gateways = ["gw-01"]
`

// Draft returns an inventory of gateways and one operator, for a person to complete.
func Draft(devices []api.Device, operator string) []byte {
	draft := fmt.Appendf(nil, "version = %d\n\n[[operator]]\nname = %q\n", version, operator)
	draft = append(draft, "\n# These names have published a status. Take out any that is not a gateway of yours.\n"...)
	for _, device := range devices {
		if string(device) != operator {
			draft = fmt.Appendf(draft, "\n[[gateway]]\nname = %q\ngroups = []\n", device)
		}
	}
	return append(draft, draftsEnd...)
}

// Revoke returns a file's content, as UTF-8, with an entry for each name that is not
// yet revoked. All else stays as its author wrote it.
func Revoke(path string, data []byte, names []string, now time.Time) ([]byte, *Inventory, error) {
	before, err := Parse(path, data)
	if err != nil {
		return nil, nil, err
	}
	names = slices.DeleteFunc(slices.Clone(names), func(name string) bool { return before.revoked[name] })
	if len(names) == 0 {
		return data, before, nil
	}
	content := strings.TrimRight(text.Decode(data), "\n") + "\n"
	for _, name := range names {
		content = withRevoked(content, name, now)
	}
	data = []byte(content)
	after, err := Parse(path, data)
	if err != nil {
		return nil, nil, fmt.Errorf("a [[revoked]] block cannot be added: %w", err)
	}
	return data, after, nil
}

// revokedArray is the start of "revoked = [...]", to which TOML lets no block add.
var revokedArray = regexp.MustCompile(`(?m)^[ \t]*["']?revoked["']?[ \t]*=[ \t]*\[`)

func withRevoked(content, name string, now time.Time) string {
	day := now.Format(time.DateOnly)
	if found := revokedArray.FindStringIndex(content); found != nil {
		rest := strings.TrimPrefix(content[found[1]:], "\n")
		return fmt.Sprintf("%s\n  {name = %q}, # on %s\n%s", content[:found[1]], name, day, rest)
	}
	return content + fmt.Sprintf("\n[[revoked]] # on %s\nname = %q\n", day, name)
}

package acl

import (
	"fmt"
	"strings"

	"apdugate/cmd/apdugatectl/internal/inventory"
)

// The users have no password, so no other listener may take them than MQTT's, which wants a certificate.
const natsUser = `    { # %s
      user: %s
      allowed_connection_types: ["MQTT"]
      permissions {
        publish %s
        subscribe %s
      }
    }
`

// nobody keeps the list of users from being empty, which NATS takes to admit all.
const nobody = `    { user: "nobody", permissions { publish { deny: [">"] }, subscribe { deny: [">"] } } }
`

var (
	// toSubject is how NATS maps a topic, none of whose levels is empty.
	toSubject = strings.NewReplacer("/", ".", ".", "//", "+", "*", "#", ">")
	escape    = strings.NewReplacer(`\`, `\\`, `"`, `\"`)
)

// NATS returns an authorization block, whose users are the subjects of the members' certificates.
func NATS(inv *inventory.Inventory) []byte {
	file := []byte(heading + "\nauthorization {\n  users: [\n")
	all := grants(inv)
	for _, g := range all {
		publish := permission(g.write)
		subscribe := permission(withParents(g.read))
		file = fmt.Appendf(file, natsUser, g.role, quote(g.Subject), publish, subscribe)
	}
	if len(all) == 0 {
		file = append(file, nobody...)
	}
	return append(file, "  ]\n}\n"...)
}

// withParents adds "a" for each "a/#", since NATS subscribes to both and fails unless it may.
func withParents(filters []string) (all []string) {
	for _, filter := range filters {
		all = append(all, filter)
		if parent, found := strings.CutSuffix(filter, "/#"); found {
			all = append(all, parent)
		}
	}
	return all
}

func permission(filters []string) string {
	if len(filters) == 0 { // an empty list would allow everything
		return `{ deny: [">"] }`
	}
	var list strings.Builder
	for _, filter := range filters {
		list.WriteString("          " + quote(toSubject.Replace(filter)) + "\n")
	}
	return "{ allow: [\n" + list.String() + "        ] }"
}

func quote(s string) string { return `"` + escape.Replace(s) + `"` }

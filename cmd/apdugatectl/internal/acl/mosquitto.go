package acl

import (
	"fmt"

	"apdugate/cmd/apdugatectl/internal/inventory"
)

// Mosquitto returns an acl_file, whose users are the members' names.
func Mosquitto(inv *inventory.Inventory) []byte {
	file := []byte(heading)
	for _, g := range grants(inv) {
		file = fmt.Appendf(file, "\n# %s\nuser %s\n", g.role, g.Name)
		for _, filter := range g.write {
			file = fmt.Appendf(file, "topic write %s\n", filter)
		}
		for _, filter := range g.read {
			file = fmt.Appendf(file, "topic read %s\n", filter)
		}
	}
	return file
}

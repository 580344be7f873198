// Package inventory reads the operator's list of who is who in a fleet: its gateways and their
// groups, the clients and what each may reach, and the operators. docs/fleet.md is the reference.
package inventory

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"apdugate/agent/api"
	"apdugate/agent/config"
	"apdugate/scenario/text"
)

const (
	version = 1
	// everyGateway stands for all of them in a client's list.
	everyGateway = "*"
	// nameMark is where a member's name goes in a subject.
	nameMark = "{name}"
	// developmentSubject is that of the certificates which "apdugatectl pki" issues.
	developmentSubject = "CN=" + nameMark + ",O=apdugate development"
)

// file is a stored format: see docs/development.md before changing it.
type file struct {
	Version   int             `toml:"version"`
	Subject   string          `toml:"subject"`
	Gateways  []gatewayEntry  `toml:"gateway"`
	Clients   []clientEntry   `toml:"client"`
	Operators []operatorEntry `toml:"operator"`
	Revoked   []revokedEntry  `toml:"revoked"`
}

type gatewayEntry struct {
	Name    string   `toml:"name"`
	Subject string   `toml:"subject"`
	Groups  []string `toml:"groups"`
}

type clientEntry struct {
	Name     string   `toml:"name"`
	Subject  string   `toml:"subject"`
	Gateways []string `toml:"gateways"`
	Groups   []string `toml:"groups"`
}

type operatorEntry struct {
	Name    string `toml:"name"`
	Subject string `toml:"subject"`
}

type revokedEntry struct {
	Name string `toml:"name"`
}

// Member is whoever logs in at the broker.
type Member struct {
	// Name has passed [api.CheckName], and no other member has it.
	Name string
	// Subject is that of its certificate as NATS knows it, in printable characters.
	Subject string
}

// Gateway is a member that holds cards.
type Gateway struct {
	Member
	// Clients are the names of those that reach it.
	Clients []string
}

// Client is a member that sends requests.
type Client struct {
	Member
	Gateways []api.Device
	// ReachesAll is set if that holds for any gateway that may be added, too.
	ReachesAll bool
}

// Inventory is a file that has been checked. Its lists are in the order of the names, and
// leave out whoever is revoked.
type Inventory struct {
	Gateways  []Gateway
	Clients   []Client
	Operators []Member

	groups  map[string][]api.Device
	revoked map[string]bool
}

// Load reads a file, however an editor has saved it.
func Load(path string) (*Inventory, error) {
	data, err := text.ReadFile(path)
	if err != nil {
		return nil, err
	}
	return Parse(path, data)
}

// Parse is [Load] for a file's content. Errors begin with path.
func Parse(path string, data []byte) (*Inventory, error) {
	var f file
	err := config.Decode(path, data, &f)
	switch {
	case f.Version != 0 && f.Version != version: // which explains any unknown key
		return nil, fmt.Errorf("%s has version %d, and this program knows %d", path, f.Version, version)
	case err != nil:
		return nil, err
	case f.Version == 0:
		return nil, fmt.Errorf("%s: an inventory begins with the line: version = %d", path, version)
	}
	if err := f.check(); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return f.resolve(), nil
}

func (f *file) member(name, subject string) Member {
	subject = cmp.Or(subject, f.Subject, developmentSubject)
	return Member{Name: name, Subject: asNATSKnows(strings.ReplaceAll(subject, nameMark, name), name)}
}

func (f *file) resolve() *Inventory {
	inv := &Inventory{groups: map[string][]api.Device{}, revoked: map[string]bool{}}
	for _, entry := range f.Revoked {
		inv.revoked[entry.Name] = true
	}
	slices.SortFunc(f.Gateways, func(a, b gatewayEntry) int { return cmp.Compare(a.Name, b.Name) })
	slices.SortFunc(f.Clients, func(a, b clientEntry) int { return cmp.Compare(a.Name, b.Name) })
	slices.SortFunc(f.Operators, func(a, b operatorEntry) int { return cmp.Compare(a.Name, b.Name) })
	for _, entry := range f.Gateways {
		inv.addGateway(f.member(entry.Name, entry.Subject), entry.Groups)
	}
	for _, entry := range f.Clients {
		if !inv.revoked[entry.Name] {
			inv.addClient(f.member(entry.Name, entry.Subject), entry)
		}
	}
	for _, entry := range f.Operators {
		if !inv.revoked[entry.Name] {
			inv.Operators = append(inv.Operators, f.member(entry.Name, entry.Subject))
		}
	}
	return inv
}

func (inv *Inventory) addGateway(member Member, groups []string) {
	var devices []api.Device // a revoked gateway's groups stay known
	if !inv.revoked[member.Name] {
		devices = []api.Device{api.Device(member.Name)}
		inv.Gateways = append(inv.Gateways, Gateway{Member: member})
	}
	for _, group := range groups {
		inv.groups[group] = append(inv.groups[group], devices...)
	}
}

func (inv *Inventory) addClient(member Member, entry clientEntry) {
	client := Client{Member: member, ReachesAll: slices.Contains(entry.Gateways, everyGateway)}
	var reach []api.Device
	for _, name := range entry.Gateways {
		reach = append(reach, api.Device(name))
	}
	for _, group := range entry.Groups {
		reach = append(reach, inv.groups[group]...)
	}
	if client.ReachesAll {
		reach = inv.Devices()
	}
	for _, device := range sortedSet(reach) {
		if i, listed := inv.find(device); listed {
			client.Gateways = append(client.Gateways, device)
			inv.Gateways[i].Clients = append(inv.Gateways[i].Clients, member.Name)
		}
	}
	inv.Clients = append(inv.Clients, client)
}

func (inv *Inventory) find(device api.Device) (int, bool) {
	return slices.BinarySearchFunc(inv.Gateways, string(device), func(g Gateway, name string) int {
		return cmp.Compare(g.Name, name)
	})
}

func sortedSet(devices []api.Device) []api.Device {
	return slices.Compact(slices.Sorted(slices.Values(devices)))
}

// Devices names all gateways.
func (inv *Inventory) Devices() []api.Device {
	devices := make([]api.Device, len(inv.Gateways))
	for i, gateway := range inv.Gateways {
		devices[i] = api.Device(gateway.Name)
	}
	return devices
}

// InGroups names the gateways that are in any of the groups.
func (inv *Inventory) InGroups(groups []string) ([]api.Device, error) {
	var devices []api.Device
	for _, group := range groups {
		members, known := inv.groups[group]
		if !known {
			names := strings.Join(slices.Sorted(maps.Keys(inv.groups)), ", ")
			return nil, fmt.Errorf("the inventory has no group %.70q; it has: %.500s", group, cmp.Or(names, "none"))
		}
		devices = append(devices, members...)
	}
	return sortedSet(devices), nil
}

// Lists reports whether a name is a member's, or revoked.
func (inv *Inventory) Lists(name string) bool {
	_, isGateway := inv.find(api.Device(name))
	isClient := slices.ContainsFunc(inv.Clients, func(c Client) bool { return c.Name == name })
	isOperator := slices.ContainsFunc(inv.Operators, func(m Member) bool { return m.Name == name })
	return isGateway || isClient || isOperator || inv.revoked[name]
}

// CheckGateway says why a name is not one of the gateways, if it is not.
func (inv *Inventory) CheckGateway(device api.Device) error {
	if _, listed := inv.find(device); listed {
		return nil
	}
	switch name := string(device); {
	case inv.revoked[name]:
		return fmt.Errorf("the inventory lists %s as revoked", name)
	case slices.ContainsFunc(inv.Clients, func(c Client) bool { return c.Name == name }):
		return fmt.Errorf("the inventory lists %s as a client, and not as a gateway", name)
	default:
		return fmt.Errorf("the inventory has no gateway %.70q", name)
	}
}

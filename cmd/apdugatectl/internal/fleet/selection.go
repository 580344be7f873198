package fleet

import (
	"slices"

	"apdugate/agent/api"
	"apdugate/cmd/apdugatectl/internal/inventory"
)

// Selection is the gateways that a command is about.
type Selection struct {
	// inventory is nil if there is none.
	inventory *inventory.Inventory
	devices   []api.Device
	// isWholeFleet is set if the user has not narrowed it.
	isWholeFleet bool
}

// SelectNamed chooses without an inventory. No name stands for all that the broker knows.
func SelectNamed(named []api.Device) Selection {
	return Selection{devices: named, isWholeFleet: len(named) == 0}
}

// SelectListed chooses by name and by group. Neither stands for the whole inventory.
func SelectListed(inv *inventory.Inventory, named []api.Device, groups []string) (Selection, error) {
	if len(named)+len(groups) == 0 {
		return Selection{inventory: inv, devices: inv.Devices(), isWholeFleet: true}, nil
	}
	members, err := inv.InGroups(groups)
	if err != nil {
		return Selection{}, err
	}
	members = slices.DeleteFunc(members, func(device api.Device) bool { return slices.Contains(named, device) })
	return Selection{inventory: inv, devices: slices.Concat(named, members)}, nil
}

// CheckListed says why one of the names is a stranger. Without an inventory none is.
func (s Selection) CheckListed(devices ...api.Device) error {
	if s.inventory == nil {
		return nil
	}
	for _, device := range devices {
		if err := s.inventory.CheckGateway(device); err != nil {
			return err
		}
	}
	return nil
}

// Scope is what to follow for it.
func (s Selection) Scope() Scope { return Scope{Named: s.devices, Others: s.isWholeFleet} }

// Gateways takes the broker's word for who is one only where there is no inventory.
func (s Selection) Gateways(view *View) []api.Device {
	if s.inventory == nil && s.isWholeFleet {
		return view.Devices()
	}
	return s.devices
}

// Entry is a gateway, or a name that poses as one.
type Entry struct {
	Gateway
	// Missing is set if the inventory lists it, and the broker has no status of it.
	Missing bool `json:"missing,omitempty"`
	// Stranger says why the inventory does not take it for a gateway.
	Stranger string `json:"stranger,omitempty"`
}

// Entries puts strangers last, and keeps nothing of what they claim.
func (s Selection) Entries(view *View) []Entry {
	devices := s.Gateways(view)
	if s.isWholeFleet {
		devices = sortedSet(slices.Concat(devices, view.Devices()))
	}
	entries := []Entry{}
	var strangers []Entry
	for _, device := range devices {
		if err := s.CheckListed(device); err != nil {
			strangers = append(strangers, Entry{Gateway: Gateway{Device: device}, Stranger: err.Error()})
			continue
		}
		g := view.Gateway(device)
		entries = append(entries, Entry{Gateway: g, Missing: s.inventory != nil && !g.Online && g.BootID == ""})
	}
	return append(entries, strangers...)
}

func sortedSet(devices []api.Device) []api.Device {
	return slices.Compact(slices.Sorted(slices.Values(devices)))
}

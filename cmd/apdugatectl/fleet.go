package main

import (
	"context"
	"errors"
	"slices"

	"github.com/alecthomas/kong"

	"apdugate/agent/api"
	"apdugate/agent/client"
	"apdugate/cmd/apdugatectl/internal/fleet"
	"apdugate/cmd/apdugatectl/internal/inventory"
	"apdugate/cmd/internal/cli"
)

type fleetCommand struct {
	Status    fleetStatus    `cmd:"" help:"List the gateways, and what needs attention."`
	Watch     fleetWatch     `cmd:"" help:"Follow the gateways' events."`
	Rollout   fleetRollout   `cmd:"" help:"Update gateways: a canary, then waves."`
	Cancel    fleetCancel    `cmd:"" help:"Take back the release that gateways were told to fetch."`
	ACL       fleetACL       `cmd:"" name:"acl" help:"Write the broker's access rules from the inventory."`
	Inventory fleetInventory `cmd:"" help:"Print a first inventory, of the gateways that the broker knows."`
}

type inventoryFlag struct {
	Inventory string `env:"APDUGATE_INVENTORY" placeholder:"FILE" help:"The list of gateways, clients and operators."`
}

// load returns nil if none is named.
func (f inventoryFlag) load() (*inventory.Inventory, error) {
	if f.Inventory == "" {
		return nil, nil
	}
	inv, err := inventory.Load(f.Inventory)
	return inv, cli.Usage(err)
}

// nameList is a flag that narrows a command. It refuses an empty value, as of an unset shell variable, which
// would otherwise count as no flag at all.
type nameList[Name ~string] []Name

func (l *nameList[Name]) Decode(ctx *kong.DecodeContext) error {
	var written string
	if err := ctx.Scan.PopValueInto("name", &written); err != nil {
		return err
	}
	if written == "" {
		return errors.New("its value is empty")
	}
	for _, name := range kong.SplitEscaped(written, ',') {
		*l = append(*l, Name(name))
	}
	return nil
}

// selectionFlags chooses gateways, beside those that a command is given by name.
type selectionFlags struct {
	List   inventoryFlag    `embed:""`
	Groups nameList[string] `name:"group" placeholder:"NAME" help:"The gateways of a group in the inventory."`
}

// selection is the gateways that a command is about.
type selection struct {
	// inventory is nil if there is none.
	inventory *inventory.Inventory
	devices   []api.Device
	// isWholeFleet is set if the user has not narrowed it.
	isWholeFleet bool
}

func (f selectionFlags) choose(named []api.Device) (selection, error) {
	for _, device := range named {
		if err := api.CheckName(string(device)); err != nil {
			return selection{}, cli.Usage(err)
		}
	}
	inv, err := f.List.load()
	if err != nil {
		return selection{}, err
	}
	s := selection{inventory: inv, devices: named, isWholeFleet: len(named)+len(f.Groups) == 0}
	switch {
	case inv == nil && len(f.Groups) > 0:
		return s, cli.Usagef("--group needs --inventory")
	case inv == nil:
	case s.isWholeFleet:
		s.devices = inv.Devices()
	default:
		members, err := inv.InGroups(f.Groups)
		if err != nil {
			return s, cli.Usage(err)
		}
		members = slices.DeleteFunc(members, func(device api.Device) bool { return slices.Contains(named, device) })
		s.devices = slices.Concat(named, members)
	}
	return s, nil
}

// checkListed says why a name is a stranger. Without an inventory none is.
func (s selection) checkListed(device api.Device) error {
	if s.inventory == nil {
		return nil
	}
	return s.inventory.CheckGateway(device)
}

func (s selection) refuseStrangers(devices []api.Device) error {
	for _, device := range devices {
		if err := s.checkListed(device); err != nil {
			return cli.Usage(err)
		}
	}
	return nil
}

func (s selection) scope() fleet.Scope {
	return fleet.Scope{Named: s.devices, Others: s.isWholeFleet}
}

// gateways takes the broker's word for who is one only where there is no inventory.
func (s selection) gateways(view *fleet.View) []api.Device {
	if s.inventory == nil && s.isWholeFleet {
		return view.Devices()
	}
	return s.devices
}

// viewFleet returns once the view holds all that the broker has stored. It stays current until ctx ends.
func viewFleet(ctx context.Context, broker *brokerFlags, scope fleet.Scope) (*client.Client, *fleet.View, error) {
	connection, err := broker.dial(ctx)
	if err != nil {
		return nil, nil, err
	}
	view := &fleet.View{}
	if err := view.Follow(ctx, connection, scope, view.Hear); err != nil {
		connection.Close()
		return nil, nil, err
	}
	return connection, view, nil
}

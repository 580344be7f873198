package main

import (
	"context"
	"errors"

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

func (f selectionFlags) choose(named []api.Device) (fleet.Selection, error) {
	for _, device := range named {
		if err := api.CheckName(string(device)); err != nil {
			return fleet.Selection{}, cli.Usage(err)
		}
	}
	inv, err := f.List.load()
	switch {
	case err != nil:
		return fleet.Selection{}, err
	case inv == nil && len(f.Groups) > 0:
		return fleet.Selection{}, cli.Usagef("--group needs --inventory")
	case inv == nil:
		return fleet.SelectNamed(named), nil
	}
	chosen, err := fleet.SelectListed(inv, named, f.Groups)
	return chosen, cli.Usage(err)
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

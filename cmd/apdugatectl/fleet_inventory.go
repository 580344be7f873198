package main

import (
	"context"
	"os"

	"apdugate/agent/api"
	"apdugate/cmd/apdugatectl/internal/fleet"
	"apdugate/cmd/apdugatectl/internal/inventory"
	"apdugate/cmd/internal/cli"
)

type fleetInventory struct {
	Operator string      `default:"operator" placeholder:"NAME" help:"The operator to list (default operator)."`
	Broker   brokerFlags `embed:"" group:"Broker"`
}

func (*fleetInventory) Help() string {
	return "It is for an installation that has none. Check the names and add the clients before you write the " +
		`broker's rules from it.

Example:

    apdugatectl fleet inventory >inventory.toml`
}

func (c *fleetInventory) Run(ctx context.Context) error {
	if err := api.CheckName(c.Operator); err != nil {
		return cli.Usagef("--operator: %w", err)
	}
	connection, view, err := viewFleet(ctx, &c.Broker, fleet.Scope{Others: true})
	if err != nil {
		return err
	}
	defer connection.Close()
	_, err = os.Stdout.Write(inventory.Draft(view.Devices(), c.Operator))
	return err
}

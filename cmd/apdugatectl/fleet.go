package main

import (
	"context"

	"apdugate/agent/api"
	"apdugate/agent/client"
	"apdugate/cmd/apdugatectl/internal/fleet"
	"apdugate/cmd/internal/cli"
)

type fleetCommand struct {
	Status  fleetStatus  `cmd:"" help:"List the gateways, and what needs attention."`
	Watch   fleetWatch   `cmd:"" help:"Follow the gateways' events."`
	Rollout fleetRollout `cmd:"" help:"Update gateways: a canary, then waves."`
	Cancel  fleetCancel  `cmd:"" help:"Take back the release that gateways were told to fetch."`
	ACL     fleetACL     `cmd:"" name:"acl" help:"Write the broker's access rules from the inventory."`
}

// viewFleet returns once the view holds all that the broker has stored. It stays current until ctx ends.
func viewFleet(ctx context.Context, broker *brokerFlags) (*client.Client, *fleet.View, error) {
	connection, err := broker.dial(ctx)
	if err != nil {
		return nil, nil, err
	}
	view := &fleet.View{}
	if err = connection.Watch(ctx, api.AnyDevice, view.Hear); err == nil {
		err = view.Settle(ctx)
	}
	if err != nil {
		connection.Close()
		return nil, nil, err
	}
	return connection, view, nil
}

type fleetCancel struct {
	Devices []api.Device `arg:"" optional:"" name:"gateway" help:"The gateways. The default is all that the broker knows."`
	Broker  brokerFlags  `embed:"" group:"Broker"`
}

func (*fleetCancel) Help() string {
	return `It is for gateways that were offline during a rollout. What is installed stays.

Example:

    apdugatectl fleet cancel gw-07`
}

func (c *fleetCancel) Run(ctx context.Context) error {
	connection, view, err := viewFleet(ctx, &c.Broker)
	if err != nil {
		return err
	}
	defer connection.Close()
	if len(c.Devices) == 0 {
		c.Devices = view.Devices()
	}
	for _, device := range c.Devices {
		if err := connection.Desire(ctx, device, nil); err != nil {
			return err
		}
		cli.Printf("%s has no release to fetch\n", string(device))
	}
	return nil
}

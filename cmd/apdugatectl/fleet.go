package main

import (
	"context"

	"apdugate/agent/api"
	"apdugate/agent/client"
	"apdugate/cmd/apdugatectl/internal/fleet"
)

type fleetCommand struct {
	Status  fleetStatus  `cmd:"" help:"List the gateways, and what needs attention."`
	Watch   fleetWatch   `cmd:"" help:"Follow the gateways' events."`
	Rollout fleetRollout `cmd:"" help:"Update gateways: a canary, then waves."`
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

package main

import (
	"context"
	"fmt"

	"apdugate/agent/api"
	"apdugate/cmd/apdugatectl/internal/fleet"
	"apdugate/cmd/internal/cli"
)

type fleetCancel struct {
	Devices   []api.Device   `arg:"" optional:"" name:"gateway" help:"The gateways. The default is all."`
	Selection selectionFlags `embed:""`
	Broker    brokerFlags    `embed:"" group:"Broker"`
}

func (*fleetCancel) Help() string {
	return "It stops gateways that were offline during a rollout, and those that have not yet switched. A rollout " +
		"that is running halts. What is installed or on trial stays. It fails if a gateway that was at work on " +
		`the release has switched to it, or does not confirm that it has stopped.

Example:

    apdugatectl fleet cancel gw-07`
}

func (c *fleetCancel) Run(ctx context.Context) error {
	chosen, err := c.Selection.choose(c.Devices)
	if err != nil {
		return err
	}
	if err := chosen.CheckListed(c.Devices...); err != nil {
		return cli.Usage(err)
	}
	connection, view, err := viewFleet(ctx, &c.Broker, chosen.Scope())
	if err != nil {
		return err
	}
	defer connection.Close()
	devices := chosen.Gateways(view)
	if _, err := connection.WatchWishes(ctx, devices, view.HearWish); err != nil {
		return err
	}
	withdraw := func(ctx context.Context, device api.Device) error { return connection.Desire(ctx, device, nil) }
	cancellations, err := fleet.Cancel(ctx, view, devices, withdraw)
	if err != nil {
		return cli.Hint(err, "some gateways may not have been told; run it again")
	}
	stopped := 0
	for _, g := range cancellations {
		name := string(g.Device)
		update := cli.DescribeUpdate(g.Update)
		switch {
		case g.Outcome == fleet.TooLate:
			cli.Printf("%s is past cancelling: %s\n", name, update)
		case g.Outcome == fleet.Finished:
			cli.Printf("%s has no release to fetch; it was through with this one: %s\n", name, update)
			stopped++
		case g.Outcome == fleet.Ignored:
			cli.Printf("%s has not confirmed it: its version cannot stop once it is installing\n", name)
		case g.Outcome == fleet.Unconfirmed && !g.Online:
			cli.Printf("%s is offline, and may have switched; it last said: %s\n", name, update)
		case g.Outcome == fleet.Unconfirmed:
			cli.Printf("%s has not confirmed it, and still says: %s\n", name, update)
		default:
			cli.Printf("%s has no release to fetch\n", name)
			stopped++
		}
	}
	if stopped < len(cancellations) {
		err := fmt.Errorf("%d of %d have switched, or may yet do so", len(cancellations)-stopped, len(cancellations))
		return cli.Hint(err, `see "fleet status"; to go back, sign the old version again and roll it out`)
	}
	return nil
}

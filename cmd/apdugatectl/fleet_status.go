package main

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"apdugate/agent/api"
	"apdugate/cmd/apdugatectl/internal/fleet"
	"apdugate/cmd/internal/cli"
)

type fleetStatus struct {
	Devices   []api.Device `arg:"" optional:"" name:"gateway" help:"The gateways. The default is all that the broker knows."`
	Attention bool         `help:"List only those that are offline, or have no reader or a note."`
	JSON      bool         `help:"Print JSON."`
	Broker    brokerFlags  `embed:"" group:"Broker"`
}

func (*fleetStatus) Help() string {
	return `It shows what each gateway last told the broker. The notes are warnings, updates that are under way or went wrong, and certificates that end within 30 days.

Example:

    apdugatectl fleet status --attention`
}

func (c *fleetStatus) Run(ctx context.Context) error {
	connection, view, err := viewFleet(ctx, &c.Broker)
	if err != nil {
		return err
	}
	defer connection.Close()
	devices := c.Devices
	if len(devices) == 0 {
		devices = view.Devices()
	}
	shown, online := []fleet.Gateway{}, 0
	for _, device := range devices {
		g := view.Gateway(device)
		if g.Online {
			online++
		}
		if !c.Attention || len(g.Readers) == 0 || len(notesOn(g)) > 0 { // one that is offline has no readers
			shown = append(shown, g)
		}
	}
	if c.JSON {
		return cli.PrintJSON(shown)
	}
	if len(shown) > 0 {
		printGateways(shown)
	}
	cli.Printf("%d of %d online\n", online, len(devices))
	return nil
}

// printGateways puts notes on lines of their own, where they have room.
func printGateways(gateways []fleet.Gateway) {
	widths := []int{len("GATEWAY") + 2, len("offline") + 2, len("VERSION") + 2, len("READERS") + 2, len("CARDS") + 2}
	for _, g := range gateways {
		widths[0], widths[2] = max(widths[0], len(g.Device)+2), max(widths[2], min(len(g.Version), 40)+2)
	}
	heading := cli.Table{Widths: widths}
	heading.Row("GATEWAY", "STATE", "VERSION", "READERS", "CARDS", "UPDATE")
	heading.Print()
	for _, g := range gateways {
		state, colour, readers, cards := "offline", cli.Red, "-", "-"
		if g.Online {
			holding := slices.DeleteFunc(slices.Clone(g.Readers), func(r api.Reader) bool { return r.Card == nil })
			state, colour, readers, cards = "online", cli.Green, fmt.Sprint(len(g.Readers)), fmt.Sprint(len(holding))
		} else if g.BootID == "" {
			state = "unknown"
		}
		line, notes := cli.Table{Widths: widths}, cli.Table{}
		line.ColouredRow(colour, string(g.Device), state, fmt.Sprintf("%.40s", cmp.Or(g.Version, "-")), readers, cards, string(cmp.Or(g.Update.Phase, "-")))
		for _, note := range notesOn(g) {
			notes.ColouredRow(cli.Yellow, "  !", note)
		}
		line.Print()
		notes.Print()
	}
}

func notesOn(g fleet.Gateway) []string {
	notes := slices.Clone(g.Warnings)
	if phase := g.Update.Phase; phase != "" && phase != api.UpdateIdle && phase != api.UpdateInstalled {
		notes = append(notes, "update "+cli.DescribeUpdate(g.Update))
	}
	for _, cert := range g.Certificates {
		if expiry, colour := cli.DescribeExpiry(cert); colour != cli.Plain {
			notes = append(notes, expiry)
		}
	}
	return notes
}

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
	Devices   []api.Device   `arg:"" optional:"" name:"gateway" help:"The gateways. The default is all."`
	Selection selectionFlags `embed:""`
	Attention bool           `help:"List only those that are offline, or have no reader or a note."`
	JSON      bool           `help:"Print JSON."`
	Broker    brokerFlags    `embed:"" group:"Broker"`
}

func (*fleetStatus) Help() string {
	return "It shows what each gateway last told the broker. The notes are warnings, updates that are under way " +
		"or went wrong, and certificates that end within 30 days. With an inventory it also shows gateways " +
		`that never came, and strangers: names that pose as a gateway and are not listed as one.

Example:

    apdugatectl fleet status --attention`
}

func (c *fleetStatus) Run(ctx context.Context) error {
	chosen, err := c.Selection.choose(c.Devices)
	if err != nil {
		return err
	}
	connection, view, err := viewFleet(ctx, &c.Broker, chosen.Scope())
	if err != nil {
		return err
	}
	defer connection.Close()
	rows := chosen.Entries(view)
	summary := summarise(rows)
	if c.Attention { // one that is offline has no readers
		rows = slices.DeleteFunc(rows, func(r fleet.Entry) bool { return len(r.Readers) > 0 && len(notesOn(r)) == 0 })
	}
	if c.JSON {
		return cli.PrintJSON(rows)
	}
	if len(rows) > 0 {
		printGateways(rows)
	}
	cli.Printf("%s\n", summary)
	return nil
}

func summarise(rows []fleet.Entry) string {
	var online, missing, strangers int
	for _, row := range rows {
		switch {
		case row.Stranger != "":
			strangers++
		case row.Missing:
			missing++
		case row.Online:
			online++
		}
	}
	summary := fmt.Sprintf("%d of %d online", online, len(rows)-strangers)
	if missing > 0 {
		summary += fmt.Sprintf(", %d missing", missing)
	}
	if strangers > 0 {
		summary += fmt.Sprintf("; %d not in the inventory", strangers)
	}
	return summary
}

// printGateways puts notes on lines of their own, where they have room.
func printGateways(rows []fleet.Entry) {
	widths := []int{len("GATEWAY") + 2, len("offline") + 2, len("VERSION") + 2, len("READERS") + 2, len("CARDS") + 2}
	for _, row := range rows {
		widths[0] = max(widths[0], len(row.Device)+2)
		widths[1] = max(widths[1], len(describeState(row))+2)
		widths[2] = max(widths[2], min(len(row.Version), 40)+2)
	}
	heading := cli.Table{Widths: widths}
	heading.Row("GATEWAY", "STATE", "VERSION", "READERS", "CARDS", "UPDATE")
	heading.Print()
	for _, row := range rows {
		colour := cli.Red
		readers := "-"
		cards := "-"
		if row.Online {
			holding := slices.DeleteFunc(slices.Clone(row.Readers), func(r api.Reader) bool { return r.Card == nil })
			colour = cli.Green
			readers = fmt.Sprint(len(row.Readers))
			cards = fmt.Sprint(len(holding))
		}
		version := fmt.Sprintf("%.40s", cmp.Or(row.Version, "-"))
		update := string(cmp.Or(row.Update.Phase, "-"))
		line := cli.Table{Widths: widths}
		line.ColouredRow(colour, string(row.Device), describeState(row), version, readers, cards, update)
		var notes cli.Table
		for _, note := range notesOn(row) {
			notes.ColouredRow(cli.Yellow, "  !", note)
		}
		line.Print()
		notes.Print()
	}
}

func describeState(r fleet.Entry) string {
	switch {
	case r.Stranger != "":
		return "stranger"
	case r.Missing:
		return "missing"
	case r.Online:
		return "online"
	case r.BootID == "":
		return "unknown"
	}
	return "offline"
}

func notesOn(r fleet.Entry) []string {
	if r.Stranger != "" {
		return []string{r.Stranger}
	}
	notes := slices.Clone(r.Warnings)
	if r.Missing {
		notes = append(notes, "it never came, or the broker lacks its status; if it runs, restart it")
	}
	if phase := r.Update.Phase; phase != "" && phase != api.UpdateIdle && phase != api.UpdateInstalled {
		notes = append(notes, "update "+cli.DescribeUpdate(r.Update))
	}
	for _, cert := range r.Certificates {
		if expiry, colour := cli.DescribeExpiry(cert); colour != cli.Plain {
			notes = append(notes, expiry)
		}
	}
	return notes
}

package main

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"apdugate/agent/api"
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

Once any gateway seals, SEALING says off or offered; with --gateway-ca an offered key is verified or refused. ` +
		`Only that key is signed: the rest of a status, and the update states, are the broker's word.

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
	rows := []statusRow{}
	for _, entry := range chosen.Entries(view) {
		rows = append(rows, c.withSealing(connection, entry))
	}
	summary := summarise(rows)
	anySeals := slices.ContainsFunc(rows, func(r statusRow) bool { return r.SealingKey != "" })
	if c.Attention { // one that is offline has no readers
		rows = slices.DeleteFunc(rows, func(r statusRow) bool { return len(r.Readers) > 0 && len(notesOn(r)) == 0 })
	}
	if c.JSON {
		return cli.PrintJSON(rows)
	}
	if len(rows) > 0 {
		printGateways(rows, c.Broker.Seal.seals() || anySeals)
	}
	cli.Printf("%s\n", summary)
	return nil
}

func summarise(rows []statusRow) string {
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
func printGateways(rows []statusRow, withSealing bool) {
	var widths []int
	for _, word := range []string{"GATEWAY", "offline", "VERSION", "READERS", "CARDS", "UPDATE"} {
		widths = append(widths, len(word)+2)
	}
	for _, row := range rows {
		widths[0] = max(widths[0], len(row.Device)+2)
		widths[1] = max(widths[1], len(describeState(row))+2)
		widths[2] = max(widths[2], min(len(row.Version), 40)+2)
		widths[5] = max(widths[5], min(len(row.Update.Phase), 40)+2)
	}
	heading := cli.Table{Widths: widths}
	columns := []string{"GATEWAY", "STATE", "VERSION", "READERS", "CARDS", "UPDATE"}
	if withSealing {
		columns = append(columns, "SEALING")
	}
	heading.Row(columns...)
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
		sealing := string(cmp.Or(row.Sealing, "-"))
		line := cli.Table{Widths: widths}
		cells := []string{string(row.Device), describeState(row), version, readers, cards, update, sealing}
		line.ColouredRow(colour, cells[:len(columns)]...)
		var notes cli.Table
		for _, note := range notesOn(row) {
			notes.ColouredRow(cli.Yellow, "  !", note)
		}
		line.Print()
		notes.Print()
	}
}

func describeState(r statusRow) string {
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

func notesOn(r statusRow) []string {
	if r.Stranger != "" {
		return []string{r.Stranger}
	}
	notes := slices.Clone(r.Warnings)
	if r.Missing {
		notes = append(notes, "it never came, or the broker lacks its status; if it runs, restart it")
	}
	if r.SealingFault != "" {
		notes = append(notes, r.SealingFault)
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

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
	return `It shows what each gateway last told the broker. The notes are warnings, updates that are under way or went wrong, and certificates that end within 30 days. With an inventory it also shows gateways that never came, and strangers: names that pose as a gateway and are not listed as one.

Example:

    apdugatectl fleet status --attention`
}

// statusRow is a gateway, or a name that poses as one.
type statusRow struct {
	fleet.Gateway
	// Missing is set if the inventory lists it, and the broker has no status of it.
	Missing bool `json:"missing,omitempty"`
	// Stranger says why the inventory does not take it for a gateway.
	Stranger string `json:"stranger,omitempty"`
}

func (c *fleetStatus) Run(ctx context.Context) error {
	chosen, err := c.Selection.choose(c.Devices)
	if err != nil {
		return err
	}
	connection, view, err := viewFleet(ctx, &c.Broker, chosen.scope())
	if err != nil {
		return err
	}
	defer connection.Close()
	rows := statusRows(chosen, view)
	summary := summarise(rows)
	if c.Attention { // one that is offline has no readers
		rows = slices.DeleteFunc(rows, func(r statusRow) bool { return len(r.Readers) > 0 && len(r.notes()) == 0 })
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

// statusRows puts strangers last, and shows nothing of what they claim.
func statusRows(chosen selection, view *fleet.View) []statusRow {
	devices := chosen.gateways(view)
	if chosen.isWholeFleet {
		devices = slices.Compact(slices.Sorted(slices.Values(slices.Concat(devices, view.Devices()))))
	}
	rows, strangers := []statusRow{}, []statusRow{}
	for _, device := range devices {
		if err := chosen.checkListed(device); err != nil {
			strangers = append(strangers, statusRow{Gateway: fleet.Gateway{Device: device}, Stranger: err.Error()})
			continue
		}
		g := view.Gateway(device)
		rows = append(rows, statusRow{Gateway: g, Missing: chosen.inventory != nil && !g.Online && g.BootID == ""})
	}
	return append(rows, strangers...)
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
func printGateways(rows []statusRow) {
	widths := []int{len("GATEWAY") + 2, len("offline") + 2, len("VERSION") + 2, len("READERS") + 2, len("CARDS") + 2}
	for _, row := range rows {
		widths[0] = max(widths[0], len(row.Device)+2)
		widths[1] = max(widths[1], len(row.state())+2)
		widths[2] = max(widths[2], min(len(row.Version), 40)+2)
	}
	heading := cli.Table{Widths: widths}
	heading.Row("GATEWAY", "STATE", "VERSION", "READERS", "CARDS", "UPDATE")
	heading.Print()
	for _, row := range rows {
		colour, readers, cards := cli.Red, "-", "-"
		if row.Online {
			holding := slices.DeleteFunc(slices.Clone(row.Readers), func(r api.Reader) bool { return r.Card == nil })
			colour, readers, cards = cli.Green, fmt.Sprint(len(row.Readers)), fmt.Sprint(len(holding))
		}
		version := fmt.Sprintf("%.40s", cmp.Or(row.Version, "-"))
		update := string(cmp.Or(row.Update.Phase, "-"))
		line, notes := cli.Table{Widths: widths}, cli.Table{}
		line.ColouredRow(colour, string(row.Device), row.state(), version, readers, cards, update)
		for _, note := range row.notes() {
			notes.ColouredRow(cli.Yellow, "  !", note)
		}
		line.Print()
		notes.Print()
	}
}

func (r statusRow) state() string {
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

func (r statusRow) notes() []string {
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

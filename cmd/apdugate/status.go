package main

import (
	"context"
	"fmt"
	"time"

	"apdugate/agent/control"
	"apdugate/agent/doctor"
	"apdugate/cmd/internal/cli"
)

// errorsShown leaves the first lines on a screen of 24. JSON has more.
const errorsShown = 3

type statusCommand struct {
	JSON bool `help:"Print JSON."`
}

func (*statusCommand) Help() string {
	return `It asks the running agent, which answers root and the groups adm and apdugate-admin. In JSON, ` +
		`durations are nanoseconds, and "sealing" is missing while that is off.

Example:

    apdugate status --json | jq .readers`
}

func (c *statusCommand) Run(ctx context.Context, p *program) error {
	status, err := p.agent().Status(ctx)
	switch {
	case err != nil:
		return err
	case c.JSON:
		return cli.PrintJSON(status)
	}
	var table cli.Table
	uptime := cli.Span(status.Uptime)
	table.Row("device", fmt.Sprintf("%s, version %s, up for %s", status.Device, status.Version, uptime))
	addBroker(&table, status.Broker)
	table.Row("sealing", doctor.DescribeSealing(status.Sealing))
	addReaders(&table, status.Readers)
	for _, cert := range status.Certificates {
		expiry, colour := cli.DescribeExpiry(cert)
		table.ColouredRow(colour, "certificate", fmt.Sprintf("%s (%s)", expiry, cert.Name))
	}
	if status.Update != nil {
		table.Row("update", cli.DescribeUpdate(*status.Update))
	}
	for _, warning := range status.Warnings {
		table.ColouredRow(cli.Yellow, "warning", warning)
	}
	for _, logged := range status.Errors[max(len(status.Errors)-errorsShown, 0):] {
		when := cli.Span(max(time.Since(logged.Time), 0)) + " ago"
		if logged.Count > 1 {
			when += fmt.Sprintf(", %d times", logged.Count)
		}
		table.ColouredRow(cli.Yellow, "last error", when+": "+logged.Text)
	}
	table.Print()
	return nil
}

func addBroker(table *cli.Table, broker control.Broker) {
	span := cli.Span(broker.For)
	switch {
	case broker.Connected:
		table.ColouredRow(cli.Green, "broker", fmt.Sprintf("connected to %s for %s", broker.URL, span))
	case broker.Error == "":
		table.ColouredRow(cli.Yellow, "broker", "connecting")
	default:
		table.ColouredRow(cli.Red, "broker", fmt.Sprintf("NOT CONNECTED for %s: %s", span, broker.Error))
	}
	if broker.WaitingEvents > 0 {
		events := fmt.Sprintf("%d wait for it, and %d were dropped", broker.WaitingEvents, broker.DroppedEvents)
		table.Row("  events", events)
	}
}

func addReaders(table *cli.Table, readers []control.Reader) {
	if len(readers) == 0 {
		table.ColouredRow(cli.Red, "reader", "NONE")
	}
	for _, reader := range readers {
		if reader.Fault != "" { // a warning says why
			table.ColouredRow(cli.Red, "reader", reader.Name+": STUCK")
			continue
		}
		table.ColouredRow(cli.Green, "reader", reader.Name)
		switch lock := reader.Lock; {
		case reader.Card == nil:
			table.Row("  card", "none")
		case reader.Card.Fault != "":
			table.ColouredRow(cli.Red, "  card", "CANNOT BE USED")
		case lock == nil:
			table.Row("  card", reader.Card.Type+", free")
		case lock.Sealed:
			table.Row("  card", reader.Card.Type+", locked by "+describeOwner(lock)+", sealed, "+describeProgress(lock))
		default:
			table.Row("  card", reader.Card.Type+", locked by "+describeOwner(lock)+", "+describeProgress(lock))
		}
	}
}

func describeOwner(lock *control.Lock) string {
	switch {
	case lock.Client == "":
		return "the local user " + lock.User
	case lock.User == "":
		return fmt.Sprintf("%s (mandant %s)", lock.Client, lock.Mandant)
	}
	return fmt.Sprintf("%s (mandant %s, user %s)", lock.Client, lock.Mandant, lock.User)
}

func describeProgress(lock *control.Lock) string {
	if lock.Running {
		return fmt.Sprintf("running counter %d", lock.Counter)
	}
	return fmt.Sprintf("next counter %d, %s left", lock.Counter, cli.Span(lock.TimeLeft))
}

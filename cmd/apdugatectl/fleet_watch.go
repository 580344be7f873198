package main

import (
	"context"
	"fmt"
	"os"
	"slices"
	"sync/atomic"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/client"
	"apdugate/cmd/apdugatectl/internal/fleet"
	"apdugate/cmd/internal/cli"
)

// watchBacklog is how far a slow terminal may fall behind.
const watchBacklog = 4096

type fleetWatch struct {
	Device    *api.Device    `arg:"" optional:"" name:"gateway" help:"One gateway. The default is all."`
	Selection selectionFlags `embed:""`
	Count     int            `placeholder:"N" help:"Stop after so many lines."`
	JSON      bool           `help:"Print one JSON object a line."`
	Broker    brokerFlags    `embed:"" group:"Broker"`
}

func (*fleetWatch) Help() string {
	return "It shows events, updates, and gateways that come and go, until Ctrl-C. It misses what happens while " +
		`it has no connection. With an inventory, it marks what comes from a stranger.

Example:

    apdugatectl fleet watch gw-07`
}

func (c *fleetWatch) Run(ctx context.Context) error {
	var named []api.Device
	if c.Device != nil && *c.Device != api.AnyDevice {
		named = append(named, *c.Device)
	}
	chosen, err := c.Selection.choose(named)
	if err != nil {
		return err
	}
	connection, err := c.Broker.dial(ctx)
	if err != nil {
		return err
	}
	defer connection.Close()
	var view fleet.View
	var lost atomic.Int64
	lines := make(chan fleet.Change, watchBacklog)
	err = view.Follow(ctx, connection, chosen.Scope(), func(news client.News) {
		line, isNew := view.HearChange(news)
		line.Stranger = chosen.CheckListed(news.Device) != nil
		if isNew {
			select {
			case lines <- line:
			default:
				lost.Add(1)
			}
		}
	})
	if ctx.Err() != nil {
		return nil
	}
	if err != nil {
		return err
	}
	if len(named) > 0 && !slices.Contains(view.Devices(), named[0]) {
		fmt.Fprintf(os.Stderr, "the broker knows no gateway named %s\n", named[0])
	}
	fmt.Fprintln(os.Stderr, "watching; Ctrl-C stops")
	for shown := 0; c.Count <= 0 || shown < c.Count; shown++ {
		select {
		case line := <-lines:
			c.print(line)
		case <-ctx.Done():
			return nil
		}
		if len(lines) == 0 && lost.Load() > 0 {
			fmt.Fprintln(os.Stderr, lost.Swap(0), "lines were left out, since they came too fast")
		}
	}
	return nil
}

func (c *fleetWatch) print(line fleet.Change) {
	if c.JSON {
		_ = cli.PrintJSONLine(line) // a closed pipe ends the program
		return
	}
	when := time.Now()
	if line.Event != nil {
		when = line.Event.Time.Local()
	}
	words, colour := describeChange(line)
	if line.Stranger {
		words = "(stranger) " + words
		colour = cli.Red
	}
	table := cli.Table{Widths: []int{10, 12}}
	table.ColouredRow(colour, when.Format(time.TimeOnly), string(line.Device), words)
	table.Print()
}

func describeChange(change fleet.Change) (string, cli.Colour) {
	switch {
	case change.Event != nil:
		return change.Event.Summary(), cli.Plain
	case change.Update != nil:
		return "update " + cli.DescribeUpdate(*change.Update), cli.Yellow
	case *change.Online:
		return "online", cli.Green
	}
	return "offline", cli.Red
}

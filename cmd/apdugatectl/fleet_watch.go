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
	return `It shows events, updates, and gateways that come and go, until Ctrl-C. It misses what happens while it has no connection. With an inventory, it marks what comes from a stranger.

Example:

    apdugatectl fleet watch gw-07`
}

// fleetLine is one thing that happened. Exactly one of the pointers is set.
type fleetLine struct {
	Device api.Device       `json:"device"`
	Online *bool            `json:"online,omitempty"`
	Update *api.UpdateState `json:"update,omitempty"`
	Event  *api.Event       `json:"event,omitempty"`
	// Stranger is set if the inventory does not list the name as a gateway.
	Stranger bool `json:"stranger,omitempty"`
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
	lines := make(chan fleetLine, watchBacklog)
	err = view.Follow(ctx, connection, chosen.scope(), func(news client.News) {
		line, changed := lineFor(news, view.Gateway(news.Device))
		line.Stranger = chosen.checkListed(news.Device) != nil
		if changed && !view.IsRepeat(news) {
			select {
			case lines <- line:
			default:
				lost.Add(1)
			}
		}
		view.Hear(news)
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

// lineFor leaves out what the broker had stored, unless it differs from what we knew before a reconnection.
func lineFor(news client.News, before fleet.Gateway) (line fleetLine, changed bool) {
	line = fleetLine{Device: news.Device, Update: news.Update, Event: news.Event}
	switch {
	case news.Status != nil:
		line.Online = &news.Status.Online
		return line, news.Status.Online != before.Online && (!news.Stored || before.BootID != "")
	case news.Update != nil:
		isEmpty := news.Update.Phase == "" || news.Update.Phase == api.UpdateIdle
		return line, *news.Update != before.Update && !isEmpty && (!news.Stored || before.Update.Phase != "")
	}
	return line, true
}

func (c *fleetWatch) print(line fleetLine) {
	if c.JSON {
		_ = cli.PrintJSONLine(line) // a closed pipe ends the program
		return
	}
	when, words, colour := time.Now(), "online", cli.Green
	switch {
	case line.Event != nil:
		when, words, colour = line.Event.Time.Local(), line.Event.Summary(), cli.Plain
	case line.Update != nil:
		words, colour = "update "+cli.DescribeUpdate(*line.Update), cli.Yellow
	case !*line.Online:
		words, colour = "offline", cli.Red
	}
	if line.Stranger {
		words, colour = "(stranger) "+words, cli.Red
	}
	table := cli.Table{Widths: []int{10, 12}}
	table.ColouredRow(colour, when.Format(time.TimeOnly), string(line.Device), words)
	table.Print()
}

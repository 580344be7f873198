package main

import (
	"context"
	"fmt"
	"os"
	"time"

	"apdugate/agent/control"
	"apdugate/cmd/internal/cli"
)

type watchCommand struct {
	JSON  bool `help:"Print one JSON object a line."`
	Count int  `placeholder:"N" help:"Stop after so many lines."`
}

func (*watchCommand) Help() string {
	return `It shows each command's name, status word and time, and never its data. It goes on across a restart of the agent, until Ctrl-C.

Example:

    apdugate watch`
}

func (c *watchCommand) Run(ctx context.Context, p *program) error {
	watching, stop := context.WithCancel(ctx)
	defer stop()
	show := func(notice control.Notice) {
		if c.print(notice); c.Count == 1 {
			stop()
		}
		c.Count--
	}
	conn, err := startWatching(watching, p)
	if err != nil {
		return err
	}
	fmt.Fprintln(os.Stderr, "watching; Ctrl-C stops")
	for watching.Err() == nil {
		if conn == nil {
			time.Sleep(500 * time.Millisecond)
			if conn, _ = startWatching(watching, p); conn != nil {
				show(control.Notice{Time: time.Now(), Kind: control.AgentNotice, Text: "it is back"})
			}
		} else if response, err := conn.Next(watching); err == nil && response.Notice != nil {
			show(*response.Notice)
		} else if conn.Close(); watching.Err() == nil {
			conn = nil
			show(control.Notice{Time: time.Now(), Kind: control.AgentNotice, Text: "it has gone; waiting for it"})
		}
	}
	return nil
}

func startWatching(ctx context.Context, p *program) (*control.Conn, error) {
	conn, err := p.dial(ctx)
	if err != nil {
		return nil, err
	}
	if _, err := p.askOn(ctx, conn, control.Request{Op: control.Watch}, askPatience); err != nil {
		conn.Close()
		return nil, err
	}
	return conn, nil
}

func (c *watchCommand) print(notice control.Notice) {
	if c.JSON {
		_ = cli.PrintJSONLine(notice) // a closed pipe ends the program
		return
	}
	words, took, colour := notice.Text, "", cli.Plain
	switch notice.Kind {
	case control.CallNotice:
		if words, colour = notice.Client+": "+words, cli.Green; notice.Code != 0 {
			words, colour = fmt.Sprintf("%s (%d)", words, notice.Code), cli.Red
		}
	case control.StepNotice, control.LogNotice:
		words += " [" + notice.Reader + "]"
	default:
	}
	if notice.Duration > 0 {
		took = fmt.Sprintf("%8s", cli.Span(notice.Duration))
	}
	line := cli.Table{Widths: []int{14, 7, 10}}
	line.ColouredRow(colour, notice.Time.Local().Format("15:04:05.000"), string(notice.Kind), took, words)
	line.Print()
}

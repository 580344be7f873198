package main

import (
	"context"
	"fmt"
	"os"

	"apdugate/agent/control"
	"apdugate/cmd/internal/cli"
)

type watchCommand struct {
	JSON  bool `help:"Print one JSON object a line."`
	Count int  `placeholder:"N" help:"Stop after so many lines."`
}

func (*watchCommand) Help() string {
	return `It shows each command's name, status word and time, and never its data. It goes on across a restart ` +
		`of the agent, until Ctrl-C.

Example:

    apdugate watch`
}

func (c *watchCommand) Run(ctx context.Context, p *program) error {
	watching, stop := context.WithCancel(ctx)
	defer stop()
	started := func() { fmt.Fprintln(os.Stderr, "watching; Ctrl-C stops") }
	shown := 0
	return p.agent().Watch(watching, started, func(notice control.Notice) {
		c.print(notice)
		shown++
		if shown == c.Count {
			stop()
		}
	})
}

func (c *watchCommand) print(notice control.Notice) {
	if c.JSON {
		_ = cli.PrintJSONLine(notice) // a closed pipe ends the program
		return
	}
	words, colour := describeNotice(notice)
	took := ""
	if notice.Duration > 0 {
		took = fmt.Sprintf("%8s", cli.Span(notice.Duration))
	}
	line := cli.Table{Widths: []int{14, 7, 10}}
	line.ColouredRow(colour, notice.Time.Local().Format("15:04:05.000"), string(notice.Kind), took, words)
	line.Print()
}

func describeNotice(notice control.Notice) (string, cli.Colour) {
	switch notice.Kind {
	case control.CallNotice:
		if notice.Code != 0 {
			return fmt.Sprintf("%s: %s (%d)", notice.Client, notice.Text, notice.Code), cli.Red
		}
		return notice.Client + ": " + notice.Text, cli.Green
	case control.StepNotice, control.LogNotice:
		return notice.Text + " [" + notice.Reader + "]", cli.Plain
	default:
		return notice.Text, cli.Plain
	}
}

package main

import (
	"context"
	"fmt"
	"strings"

	"apdugate/agent/control"
	"apdugate/cmd/apdugate/internal/agentctl"
	"apdugate/cmd/apdugate/internal/selftest"
	"apdugate/cmd/internal/cli"
)

type selftestCommand struct {
	Card readerFlag `embed:""`
	LEDs string     `name:"leds" enum:",blink,on" default:"" placeholder:"blink|on" help:"Have all LEDs blink or shine for 30 s, and leave the card alone."`
	JSON bool       `help:"Print JSON."`
}

func (*selftestCommand) Help() string {
	return `It takes the card's lock for a moment, and gives way to a session that has it. The command is ` +
		`SELECT of the root folder.

Examples:

    sudo apdugate selftest --reader front
    sudo apdugate selftest --leds blink`
}

func (c *selftestCommand) Run(ctx context.Context, p *program) error {
	if c.LEDs != "" {
		return c.showLEDs(ctx, p)
	}
	request := control.Request{Op: control.RunSelfTest, Reader: c.Card.Reader}
	response, err := p.agent().Ask(ctx, request, p.agent().CardTimeout())
	if err != nil {
		return err
	}
	report := selftest.Explain(*response.SelfTest)
	failure := report.Failure()
	if c.JSON {
		if err := cli.PrintJSON(report); err != nil {
			return err
		}
		return failure
	}
	var table cli.Table
	table.Row("reader", report.Card.Reader)
	table.Row("card", strings.Replace(report.Card.Type, "UNKNOWN", "not a health card", 1))
	table.Row("ATR", fmt.Sprintf("% X", report.RawATR))
	table.Row("", report.DescribeATR())
	table.Row("reset", cli.Span(report.Reset))
	table.Row("SELECT", fmt.Sprintf("%s, answered %s", cli.Span(report.Command), report.Status))
	if failure == nil {
		table.ColouredRow(cli.Green, "ok", "reader and card work")
	}
	table.Print()
	return failure
}

func (c *selftestCommand) showLEDs(ctx context.Context, p *program) error {
	request := control.Request{Op: control.Identify, Blink: c.LEDs == "blink"}
	if _, err := p.agent().Ask(ctx, request, agentctl.AnswerTimeout); err != nil {
		return err
	}
	if c.JSON {
		return cli.PrintJSON(struct {
			LEDs string `json:"leds"`
		}{c.LEDs})
	}
	cli.Printf("all LEDs %s for 30 s\n", strings.Replace(c.LEDs, "on", "shine", 1))
	return nil
}

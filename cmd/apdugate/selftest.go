package main

import (
	"cmp"
	"context"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"

	"apdugate/agent/control"
	"apdugate/cmd/internal/cli"
	"apdugate/cmd/internal/transcript"
	"apdugate/drivers/pace"
	"apdugate/scenario/apdu"
)

type selftestCommand struct {
	Card readerFlag `embed:""`
	LEDs string     `name:"leds" enum:",blink,on" default:"" placeholder:"blink|on" help:"Have all LEDs blink or shine for 30 s, and leave the card alone."`
	JSON bool       `help:"Print JSON."`
}

func (*selftestCommand) Help() string {
	return `It takes the card's lock for a moment, and gives way to a session that has it. The command is SELECT of the root folder.

Examples:

    sudo apdugate selftest --reader front
    sudo apdugate selftest --leds blink`
}

type selftestReport struct {
	control.SelfTest
	// Decoded is missing if the ATR cannot be read, and ATRFault then says why.
	Decoded  *atrReport `json:"decodedAtr,omitempty"`
	ATRFault string     `json:"atrFault,omitempty"`
}

type atrReport struct {
	Protocols    []int          `json:"protocols"`
	ClocksPerBit int            `json:"clocksPerBit"`
	BlockSize    int            `json:"blockSize,omitempty"`
	Historical   transcript.Hex `json:"historicalBytes"`
	Contactless  bool           `json:"contactless"`
}

func (c *selftestCommand) Run(ctx context.Context, p *program) error {
	if c.LEDs != "" {
		return c.showLEDs(ctx, p)
	}
	response, err := p.ask(ctx, control.Request{Op: control.RunSelfTest, Reader: c.Card.Reader}, p.cardPatience())
	if err != nil {
		return err
	}
	report := selftestReport{SelfTest: *response.SelfTest}
	raw, _ := hex.DecodeString(report.Card.ATR) // the agent has encoded it
	if atr, err := apdu.ParseATR(raw); err != nil {
		report.ATRFault = err.Error()
	} else {
		report.Decoded = &atrReport{atr.Protocols, atr.ClocksPerBit, atr.BlockSize, atr.Historical, atr.Contactless}
	}
	failure := report.failure()
	if c.JSON {
		return cmp.Or(cli.PrintJSON(report), failure)
	}
	var table cli.Table
	table.Row("reader", report.Card.Reader)
	table.Row("card", strings.Replace(report.Card.Type, "UNKNOWN", "not a health card", 1))
	table.Row("ATR", fmt.Sprintf("% X", raw))
	if report.Decoded != nil {
		table.Row("", report.Decoded.String())
	} else {
		table.Row("", report.ATRFault)
	}
	table.Row("reset", cli.Span(report.Reset))
	table.Row("SELECT", fmt.Sprintf("%s, answered %s", cli.Span(report.Command), report.Status))
	if failure == nil {
		table.ColouredRow(cli.Green, "ok", "reader and card work")
	}
	table.Print()
	return failure
}

// failure lets another card than a health card refuse the command, but not break down over it.
func (r selftestReport) failure() error {
	brokeDown := slices.Contains([]string{"64", "65", "6F"}, r.Status[:2])
	if brokeDown || r.Card.Type != "UNKNOWN" && r.Status != apdu.OK.String() {
		return cli.Hint(fmt.Errorf("the reader works, but the card answered %s", r.Status), "try another card")
	}
	if r.NoExtendedLength {
		return cli.Hint(pace.ErrNoExtendedLength, "use the card's contacts, or another reader")
	}
	return nil
}

func (atr atrReport) String() string {
	var words []string
	if atr.Contactless {
		words = append(words, "contactless, so the reader made it up")
	} else {
		for _, protocol := range atr.Protocols {
			words = append(words, fmt.Sprint("T=", protocol))
		}
		if atr.ClocksPerBit > 0 {
			words = append(words, fmt.Sprint(atr.ClocksPerBit, " clock cycles a bit"))
		}
		if atr.BlockSize > 0 {
			words = append(words, fmt.Sprint("blocks of ", atr.BlockSize, " bytes"))
		}
	}
	if len(atr.Historical) > 0 {
		words = append(words, fmt.Sprintf("historical bytes % X", []byte(atr.Historical)))
	}
	return strings.Join(words, ", ")
}

func (c *selftestCommand) showLEDs(ctx context.Context, p *program) error {
	if _, err := p.ask(ctx, control.Request{Op: control.Identify, Blink: c.LEDs == "blink"}, askPatience); err != nil {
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

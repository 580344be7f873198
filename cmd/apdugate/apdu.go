package main

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"strings"

	"apdugate/agent/api"
	"apdugate/agent/control"
	"apdugate/cmd/internal/cli"
	"apdugate/cmd/internal/transcript"
	"apdugate/scenario"
	"apdugate/scenario/apdu"
)

type apduCommand struct {
	Script string     `arg:"" optional:"" help:"A script. Without one it prompts, or reads standard input."`
	Card   readerFlag `embed:""`
	CAN    string     `env:"APDUGATE_CAN" placeholder:"DIGITS" help:"The six digits printed on a contactless eGK."`
	JSON   bool       `help:"Print one JSON object for each command."`
}

func (*apduCommand) Help() string {
	return `It bypasses signatures, so it needs enabled = true under [maintenance]. It locks the card like any ` +
		`session, tells the fleet, and gives the card back when left idle. A script stops at the first ` +
		`unexpected status word.

Examples:

    sudo apdugate apdu
    echo '00 B0 82 00 00' | sudo apdugate apdu`
}

// transmitter sends one command to a card that is open.
type transmitter func(scenario.Command) (apdu.Response, error)

func (c *apduCommand) Run(ctx context.Context, p *program) error {
	if c.Script == "" && cli.IsTerminal(os.Stdin) {
		return c.withCard(ctx, p, func(card *api.Card, transmit transmitter) error {
			cli.Printf("%s in %s. Type commands in hex; Ctrl-D ends.\n", card.Type, card.Reader)
			return c.prompt(ctx, transmit)
		})
	}
	script, err := cli.ReadScript(cmp.Or(c.Script, "-"))
	if err != nil {
		return err
	}
	if len(script.Elements.Steps()) == 0 {
		return cli.Usagef("the script holds no command")
	}
	return c.withCard(ctx, p, func(_ *api.Card, transmit transmitter) error {
		return c.runScript(script.Elements, transmit)
	})
}

func (c *apduCommand) withCard(ctx context.Context, p *program, use func(*api.Card, transmitter) error) error {
	conn, err := p.agent().Dial(ctx)
	if err != nil {
		return err
	}
	defer conn.Close()
	timeout := p.agent().CardTimeout()
	opened, err := conn.Ask(ctx, control.Request{Op: control.OpenCard, Reader: c.Card.Reader, CAN: c.CAN}, timeout)
	if err != nil {
		return err
	}
	transmit := func(command scenario.Command) (apdu.Response, error) {
		response, err := conn.Ask(ctx, control.Request{Op: control.Transmit, Command: command}, timeout)
		return response.Answer, err
	}
	return use(opened.Card, transmit)
}

func (c *apduCommand) runScript(script scenario.Scenario7816, transmit transmitter) error {
	for i, step := range script.Steps() {
		response, err := transmit(step.Command)
		if err != nil {
			return err
		}
		c.print(step.Command, response, true)
		if !step.Accepts(response) {
			return fmt.Errorf("command %d answered %v, expected %s", i+1, response.Status(), step.Expect.Join(" or "))
		}
	}
	return nil
}

func (c *apduCommand) prompt(ctx context.Context, transmit transmitter) error {
	return cli.Prompt(ctx, "> ", func(line string) error {
		script, err := scenario.ParseScriptWithResets("", []byte(line))
		if err != nil {
			cli.Printf("%s\n", strings.TrimPrefix(err.Error(), ":1: "))
		}
		if script.ResetsFirst {
			cli.Printf("the card was not reset; for that, end with Ctrl-D and start again\n")
		}
		for _, step := range script.Elements.Steps() {
			response, err := transmit(step.Command)
			if err != nil {
				return err
			}
			c.print(step.Command, response, false)
		}
		return nil
	})
}

func (c *apduCommand) print(command scenario.Command, response apdu.Response, withCommand bool) {
	exchanges := transcript.Of(scenario.Scenario7816{command}, scenario.ResultList{response})
	switch {
	case c.JSON:
		_ = cli.PrintJSONLine(exchanges[0]) // a closed pipe ends the program
	case withCommand:
		transcript.Print(exchanges)
	default:
		exchanges[0].Print()
	}
}

type unlockCommand struct {
	Card readerFlag `embed:""`
	JSON bool       `help:"Print JSON."`
}

func (*unlockCommand) Help() string {
	return `It needs enabled = true under [maintenance]. A running scenario stops before its next command. The ` +
		`card is reset, an event is published, and the owner's next call says what happened.

Example:

    sudo apdugate unlock --reader front`
}

func (c *unlockCommand) Run(ctx context.Context, p *program) error {
	request := control.Request{Op: control.Unlock, Reader: c.Card.Reader}
	response, err := p.agent().Ask(ctx, request, p.agent().CardTimeout())
	switch {
	case err != nil:
		return err
	case c.JSON:
		return cli.PrintJSON(response.Lock)
	case response.Lock == nil: // it began a moment ago
		cli.Printf("ended the session\n")
	default:
		cli.Printf("ended the session of %s\n", describeOwner(response.Lock))
	}
	return nil
}

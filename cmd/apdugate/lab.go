package main

import (
	"context"
	"errors"
	"net"
	"time"

	"apdugate/agent/control"
	"apdugate/cmd/internal/cli"
	"apdugate/drivers/seacl"
	"apdugate/scenario"
)

type labCommand struct {
	Connect labConnect `cmd:"" help:"Connect to a tool that speaks the SE Abstract Communication Layer."`
}

type labConnect struct {
	Address     string        `arg:"" name:"host:port" help:"Where the tool listens."`
	Card        readerFlag    `embed:""`
	Contactless bool          `help:"It is a contactless USB reader, and has no card yet to show that."`
	For         time.Duration `placeholder:"TIME" help:"How long to lend it. The default is the most: maintenance.lab_limit."`
}

func (*labConnect) Help() string {
	return `It bypasses signatures, so it needs enabled = true under [maintenance]. Producers find the reader locked until the tool disconnects, the time is over, or Ctrl-C. The connection is not encrypted: use an SSH tunnel across a network.

Example:

    sudo apdugate lab connect localhost:62111 --for 10m`
}

func (c *labConnect) Run(ctx context.Context, p *program) error {
	if _, _, err := net.SplitHostPort(c.Address); err != nil {
		return cli.Usagef("%q is not a host and a port, as in %s", c.Address, seacl.DefaultAddress)
	}
	agent, err := p.dial(ctx)
	if err != nil {
		return err
	}
	defer agent.Close()
	tool, err := (&net.Dialer{Timeout: 2 * askPatience}).DialContext(ctx, "tcp", c.Address)
	if err != nil {
		return cli.Hint(err, "start the test tool first")
	}
	defer tool.Close()
	lent, err := p.askOn(ctx, agent, control.Request{Op: control.Lend, Reader: c.Card.Reader, Duration: c.For, Contactless: c.Contactless}, p.cardPatience())
	if err != nil {
		return err
	}
	name := seacl.ContactPrefix
	if lent.Loan.Contactless {
		name = seacl.ContactlessPrefix
	}
	cli.Printf("%s is lent to %s for %s; Ctrl-C takes it back\n", lent.Loan.Reader, c.Address, cli.Span(lent.Loan.Duration))
	lending, end := context.WithCancelCause(ctx)
	defer end(nil)
	responses := make(chan *seacl.Response, 1)
	go func() { // it also hears when the agent ends the loan unasked
		for {
			response, err := agent.Next(lending)
			if err != nil {
				end(err)
				return
			}
			responses <- response.Lab
		}
	}()
	err = seacl.Serve(lending, tool, name+lent.Loan.Reader, func(ctx context.Context, request seacl.Request, data []byte) (string, error) {
		deadline, _ := ctx.Deadline()
		agent.Send(control.Request{Op: control.Lab, Lab: request, Command: data, Duration: time.Until(deadline)})
		select {
		case response := <-responses: // even past the deadline, or it would be taken for the next one's
			return response.Response, response.Err()
		case <-lending.Done():
			return "", context.Cause(lending)
		}
	})
	switch {
	case ctx.Err() != nil:
	case errors.Is(err, scenario.CodeTooLate):
		cli.Printf("%s\n", scenario.MessageOf(err))
	case err == nil:
		cli.Printf("the tool has disconnected\n")
	default:
		return p.explain(err)
	}
	return nil
}

package main

import (
	"context"
	"net"
	"time"

	"apdugate/cmd/internal/cli"
	"apdugate/drivers/seacl"
)

const toolDialTimeout = 10 * time.Second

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
	return `It bypasses signatures, so it needs enabled = true under [maintenance]. Producers find the reader ` +
		`locked until the tool disconnects, the time is over, or Ctrl-C. The connection is not encrypted: ` +
		`use an SSH tunnel across a network.

Example:

    sudo apdugate lab connect localhost:62111 --for 10m`
}

func (c *labConnect) Run(ctx context.Context, p *program) error {
	if _, _, err := net.SplitHostPort(c.Address); err != nil {
		return cli.Usagef("%q is not a host and a port, as in %s", c.Address, seacl.DefaultAddress)
	}
	agent, err := p.agent().Dial(ctx)
	if err != nil {
		return err
	}
	defer agent.Close()
	dialer := net.Dialer{Timeout: toolDialTimeout}
	tool, err := dialer.DialContext(ctx, "tcp", c.Address)
	if err != nil {
		return cli.Hint(err, "start the test tool first")
	}
	defer tool.Close()
	loan, err := agent.Borrow(ctx, c.Card.Reader, c.Contactless, c.For)
	if err != nil {
		return err
	}
	cli.Printf("%s is lent to %s for %s; Ctrl-C takes it back\n", loan.Reader, c.Address, cli.Span(loan.Duration))
	reason, err := loan.Serve(ctx, tool)
	if reason != "" {
		cli.Printf("%s\n", reason)
	}
	return err
}

package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"strings"
	"time"

	"apdugate/cmd/apdugatectl/internal/labscript"
	"apdugate/cmd/internal/cli"
	"apdugate/cmd/internal/transcript"
	"apdugate/drivers/seacl"
	"apdugate/scenario/text"
)

type labCommand struct {
	Script  string        `arg:"" optional:"" help:"A file of requests. Without one it prompts, or reads standard input."`
	Listen  string        `default:"127.0.0.1:62111" help:"The address to listen on."`
	Timeout time.Duration `default:"30s" help:"Each request's timeout."`
	JSON    bool          `help:"Print each response as JSON."`
}

func (*labCommand) Help() string {
	return `It is the server of the SE Abstract Communication Layer, and waits for one client, such as "apdugate ` +
		`lab connect". A script stops at the first error. A line is one of:

` + labscript.Words + `

Example:

    printf 'cold\n00 B0 82 00 00\n' | apdugatectl lab`
}

func readLabScript(path string) ([]labscript.Step, error) {
	name, data, err := cli.ReadInput(path)
	if err != nil {
		return nil, err
	}
	steps, err := labscript.Parse(name, data)
	return steps, cli.Usage(err)
}

func (c *labCommand) Run(ctx context.Context) (err error) {
	var script []labscript.Step
	prompting := c.Script == "" && cli.IsTerminal(os.Stdin)
	if !prompting {
		if script, err = readLabScript(cmp.Or(c.Script, "-")); err != nil {
			return err
		}
	}
	peer, err := c.awaitClient(ctx)
	if err != nil {
		return err
	}
	defer peer.Close()
	fmt.Fprintf(os.Stderr, "%s has connected\n", peer.Name)
	if !prompting {
		return c.run(ctx, peer, script)
	}
	fmt.Fprintf(os.Stderr, "%s\nCtrl-D ends.\n", labscript.Words)
	prompt, leave := context.WithCancel(ctx)
	defer leave()
	go func() {
		<-peer.Gone()
		leave()
	}()
	defer fmt.Fprintln(os.Stderr, "disconnected")
	return cli.Prompt(prompt, "> ", func(line string) error {
		if strings.EqualFold(line, "help") {
			fmt.Fprintln(os.Stderr, labscript.Words)
			return nil
		}
		step, err := labscript.ParseLine(line)
		if err == nil {
			err = c.run(ctx, peer, step)
		}
		if failure, ok := errors.AsType[*seacl.Error](err); ok && failure.Layer == seacl.ServerLayer {
			return err
		} else if err != nil {
			fmt.Fprintln(os.Stderr, cli.Wrap(text.Printable(err.Error()), 0))
		}
		return nil
	})
}

func (c *labCommand) awaitClient(ctx context.Context) (*seacl.Peer, error) {
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", c.Listen)
	if err != nil {
		return nil, err
	}
	defer listener.Close()
	defer context.AfterFunc(ctx, func() { listener.Close() })()
	fmt.Fprintf(os.Stderr, "waiting on %s\n", listener.Addr())
	for {
		conn, err := listener.Accept()
		if err != nil {
			return nil, cmp.Or(ctx.Err(), err)
		}
		peer, err := seacl.Accept(ctx, conn)
		if err == nil {
			return peer, nil
		}
		fmt.Fprintf(os.Stderr, "%v; waiting for another\n", err)
	}
}

func (c *labCommand) run(ctx context.Context, peer *seacl.Peer, steps []labscript.Step) error {
	for _, step := range steps {
		answer, err := peer.Do(ctx, step.Request, step.Data, c.Timeout)
		if step.Request == seacl.Disconnect && errors.Is(err, seacl.ErrClientClosed) {
			return nil
		}
		raw, hexErr := text.Hex(answer)
		isAPDU := step.Request >= seacl.Transmit && step.Request <= seacl.TransmitB
		switch {
		case c.JSON:
			_ = cli.PrintJSONLine(seacl.NewResponse(answer, err)) // a closed pipe ends the program
		case err != nil:
		case hexErr != nil || len(raw) == 0:
			cli.Printf("< %s\n", cmp.Or(answer, "ok"))
		case isAPDU && len(raw) >= 2:
			transcript.OfResponse(raw).Print()
		default:
			transcript.PrintHex("< ", raw, "")
		}
		if err != nil {
			return err
		}
	}
	return nil
}

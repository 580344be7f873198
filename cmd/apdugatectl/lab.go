package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"strconv"
	"strings"
	"time"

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

const labWords = `    HEX                   send a command; also "a HEX", "b HEX", "f HEX"
    cold, warm            reset the card
    off, on               switch the field
    poll a|b|f|all        choose the types of card to look for
    diag, echo HEX        ask the client itself
    deactivate, activate  the interface
    request N [HEX]       any request, by its number`

func (*labCommand) Help() string {
	return `It is the server of the SE Abstract Communication Layer, and waits for one client, such as "apdugate lab connect". A script stops at the first error. A line is one of:

` + labWords + `

Example:

    printf 'cold\n00 B0 82 00 00\n' | apdugatectl lab`
}

var labRequests = map[string]seacl.Request{
	"a": seacl.TransmitA, "b": seacl.TransmitB, "f": seacl.TransmitF, "cold": seacl.ColdReset, "warm": seacl.WarmReset, "off": seacl.FieldOff, "on": seacl.FieldOn,
	"poll a": seacl.PollA, "poll b": seacl.PollB, "poll f": seacl.PollF, "poll all": seacl.PollAll,
	"diag": seacl.Diagnose, "echo": seacl.Echo, "deactivate": seacl.Deactivate, "activate": seacl.Activate,
}

type labStep struct {
	request seacl.Request
	data    []byte
}

// parseLabLine returns no step for an empty line.
func parseLabLine(line string) ([]labStep, error) {
	line, _, _ = strings.Cut(strings.ToLower(line), "#")
	words := strings.Fields(line)
	if len(words) == 0 {
		return nil, nil
	}
	request, named := labRequests[strings.Join(words, " ")]
	number, numberErr := strconv.Atoi(words[min(1, len(words)-1)])
	switch first, isWord := labRequests[words[0]]; {
	case named:
		words = nil
	case isWord:
		request, words = first, words[1:]
	case words[0] == "request" && numberErr == nil:
		request, words = seacl.Request(number), words[2:]
	default:
		request = seacl.Transmit
	}
	data, err := text.Hex(strings.Join(words, " "))
	if err != nil {
		return nil, fmt.Errorf("%w; apdugatectl lab --help lists the words", err)
	}
	return []labStep{{request, data}}, nil
}

func readLabScript(path string) (steps []labStep, err error) {
	name, data, err := cli.ReadInput(path)
	if err != nil {
		return nil, err
	}
	for i, line := range strings.Split(text.Decode(data), "\n") {
		step, err := parseLabLine(line)
		if err != nil {
			return nil, cli.Usagef("%s:%d: %w", name, i+1, err)
		}
		steps = append(steps, step...)
	}
	return steps, nil
}

func (c *labCommand) Run(ctx context.Context) (err error) {
	var script []labStep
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
	fmt.Fprintf(os.Stderr, "%s\nCtrl-D ends.\n", labWords)
	prompt, leave := context.WithCancel(ctx)
	defer leave()
	go func() {
		<-peer.Gone()
		leave()
	}()
	defer fmt.Fprintln(os.Stderr, "disconnected")
	return cli.Prompt(prompt, "> ", func(line string) error {
		if strings.EqualFold(line, "help") {
			fmt.Fprintln(os.Stderr, labWords)
			return nil
		}
		step, err := parseLabLine(line)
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

func (c *labCommand) run(ctx context.Context, peer *seacl.Peer, steps []labStep) error {
	for _, step := range steps {
		answer, err := peer.Do(ctx, step.request, step.data, c.Timeout)
		if step.request == seacl.Disconnect && errors.Is(err, seacl.ErrClientClosed) {
			return nil
		}
		raw, hexErr := text.Hex(answer)
		switch isAPDU := step.request >= seacl.Transmit && step.request <= seacl.TransmitB; {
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

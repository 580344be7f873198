package main

import (
	"encoding/base64"
	"encoding/pem"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/google/uuid"

	"apdugate/cmd/internal/cli"
	"apdugate/scenario"
)

type signCommand struct {
	Script   string        `arg:"" optional:"" help:"A script file, or - for standard input. Without one the scenario is empty."`
	Session  string        `placeholder:"UUID" help:"The session id from the gateway's first reply."`
	Counter  int           `help:"The sequence counter. 0 opens a session."`
	TimeSpan time.Duration `default:"10s" help:"How long the gateway waits for the next scenario. 0 ends the session."`
	Out      string        `short:"o" placeholder:"FILE" help:"Where to write. The default is standard output."`
	Format   string        `enum:"auto,der,pem,base64" default:"auto" help:"der, pem or base64. The default is der, and base64 on a terminal."`
	Detached bool          `xor:"form" help:"Leave the scenario out of the CMS."`
	Unsigned bool          `xor:"form" help:"Write the scenario alone, for another tool to sign."`
	Signer   signerFlags   `embed:"" group:"Signer"`
}

func (*signCommand) Help() string {
	return `Examples:

    apdugatectl sign --signer-cert s.pem --signer-key s.key -o open.cms
    apdugatectl sign read.apdu --session "$id" --counter 1 --unsigned |
      openssl cms -sign -binary -nodetach -outform DER \
        -signer s.pem -inkey s.key`
}

func (c *signCommand) Run() error {
	content, err := c.scenario()
	if err != nil {
		return cli.Usage(err)
	}
	output, err := c.encode(content)
	if err != nil {
		return cli.Usage(err)
	}
	if c.Out == "" || c.Out == "-" {
		_, err = os.Stdout.Write(output)
		return err
	}
	return os.WriteFile(c.Out, output, 0o600) // a scenario may hold a PIN
}

func (c *signCommand) scenario() (s scenario.Scenario, err error) {
	s.Counter = c.Counter
	s.TimeSpan = c.TimeSpan
	if c.Script != "" {
		script, err := cli.ReadScript(c.Script)
		if err != nil {
			return s, err
		}
		if script.ResetsLast && c.TimeSpan != 0 {
			fmt.Fprintln(os.Stderr,
				"apdugatectl: the script's last reset waits for the session's end; --time-span 0 ends it")
		}
		s.Elements = script.Elements
	}
	opens := c.Counter == 0 && !c.Signer.JWT
	switch {
	case opens && len(s.Elements) > 0:
		return s, cli.Hint(errors.New("the scenario at counter 0 opens a session and must be empty"),
			`sign one without a script first, then give --session and --counter 1; "apdugatectl send" does all that`)
	case opens && c.Session == "":
		return s, nil
	}
	id, err := uuid.Parse(c.Session)
	if err != nil {
		return s, errors.New("--session must be the UUID that the gateway returned as sessionId")
	}
	s.SessionID = id[:]
	if c.Signer.JWT {
		s.SessionID = []byte(id.String())
	}
	return s, nil
}

func (c *signCommand) encode(s scenario.Scenario) ([]byte, error) {
	if c.Signer.JWT && (c.Detached || c.Unsigned || c.Format != "auto") {
		return nil, errors.New("a JWT has one form: leave out --detached, --unsigned and --format")
	}
	content, err := s.MarshalBinary()
	if err != nil {
		return nil, errors.New(scenario.MessageOf(err))
	}
	if c.Unsigned {
		return c.format("SCENARIO", content), nil
	}
	signer, err := c.Signer.load()
	if err != nil {
		return nil, err
	}
	if c.Signer.JWT {
		token, err := signer.JWT(s)
		return []byte(token + "\n"), err
	}
	wrap := signer.CMS
	if c.Detached {
		wrap = signer.DetachedCMS
	}
	signed, err := wrap(content)
	return c.format("CMS", signed), err
}

func (c *signCommand) format(label string, der []byte) []byte {
	switch {
	case c.Format == "pem":
		return pem.EncodeToMemory(&pem.Block{Type: label, Bytes: der})
	case c.Format == "base64", c.Format == "auto" && c.Out == "" && cli.IsTerminal(os.Stdout):
		return append(base64.StdEncoding.AppendEncode(nil, der), '\n')
	}
	return der
}

package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"apdugate/agent/client"
	"apdugate/cmd/internal/cli"
	"apdugate/cmd/internal/transcript"
	"apdugate/drivers/pace"
	"apdugate/scenario"
	"apdugate/scenario/sign"
)

// closeTimeout bounds freeing the card after a failure or an interrupt.
const closeTimeout = 3 * time.Second

type sendCommand struct {
	Scripts  []string      `arg:"" name:"script" help:"Script files, or - for standard input. Each is one scenario."`
	Card     string        `placeholder:"HANDLE" help:"The card, where several are within reach. \"apdugatectl cards\" lists them."`
	CAN      string        `env:"APDUGATE_CAN" placeholder:"DIGITS" help:"The six digits printed on a contactless eGK."`
	TimeSpan time.Duration `default:"10s" help:"How long the card stays locked between scenarios."`
	JSON     bool          `help:"Print JSON."`
	Signer   signerFlags   `embed:"" group:"Signer"`
	Gateway  gatewayFlags  `embed:""`
}

func (*sendCommand) Help() string {
	return `The scripts run in one session, and stop at the first unexpected status word. A script holds one command a line, in hex:

    # a comment
    expect 9000 6281
    log info read EF.GDO
    00 B0 82 00 00

Example:

    apdugatectl send read.apdu --device gw-01 \
      --broker mqtts://localhost --ca pki/broker-ca.pem \
      --cert pki/practice.pem --key pki/practice.key \
      --signer-cert pki/signer.pem --signer-key pki/signer.key`
}

type sendReport struct {
	SessionID string                `json:"sessionId,omitempty"`
	Commands  []transcript.Exchange `json:"commands"`
	Code      scenario.Code         `json:"code,omitempty"`
	Message   string                `json:"message,omitempty"`
	InDoubt   bool                  `json:"inDoubt,omitempty"`
}

func (c *sendCommand) Run(ctx context.Context) error {
	signer, err := c.Signer.load()
	if err != nil {
		return err
	}
	scripts, err := c.readScripts(signer)
	if err != nil {
		return err
	}
	report := sendReport{Commands: []transcript.Exchange{}}
	connection, err := c.Gateway.connect(ctx)
	if err == nil {
		defer connection.Close()
		err = c.runSession(ctx, connection, signer, scripts, &report)
	}
	if c.JSON {
		report.Code, _ = errors.AsType[scenario.Code](err)
		report.Message, report.InDoubt = scenario.MessageOf(err), errors.Is(err, client.ErrInDoubt)
		err = errors.Join(err, cli.PrintJSON(report))
	}
	return withHint(err)
}

// readScripts finds every fault that it can before the first command runs.
func (c *sendCommand) readScripts(signer *sign.Signer) ([]scenario.Scenario7816, error) {
	if c.TimeSpan <= 0 {
		return nil, cli.Usagef("--time-span must be above zero")
	}
	if err := pace.CheckCAN(c.CAN); c.CAN != "" && err != nil {
		return nil, cli.Usagef("--can: %w", err)
	}
	var scripts []scenario.Scenario7816
	for _, path := range c.Scripts {
		list, err := cli.ReadScript(path)
		if err != nil {
			return nil, err
		}
		trial := scenario.Scenario{SessionID: []byte("trial"), TimeSpan: c.TimeSpan, Elements: list}
		if err = trial.Validate(); err == nil && c.Signer.JWT {
			_, err = signer.JWT(trial)
		}
		if err != nil {
			return nil, cli.Usagef("%s: %s", path, scenario.MessageOf(err))
		}
		if len(list.Steps()) == 0 {
			return nil, cli.Usagef("%s holds no command", path)
		}
		scripts = append(scripts, list)
	}
	return scripts, nil
}

func (c *sendCommand) runSession(ctx context.Context, connection *client.Client, signer *sign.Signer, scripts []scenario.Scenario7816, report *sendReport) (err error) {
	target, options := c.Gateway.Target.target(), client.SessionOptions{TimeSpan: c.TimeSpan, CAN: c.CAN}
	target.CardHandle = c.Card
	var session *client.Session
	if c.Signer.JWT {
		session, err = connection.Start(ctx, target, signer, options)
	} else {
		session, err = connection.Open(ctx, target, signer, options)
	}
	if err != nil {
		return err
	}
	defer func() {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), closeTimeout)
		defer cancel()
		_ = session.Close(ctx) // the timer does it otherwise
	}()
	report.SessionID = session.ID()
	for i, script := range scripts {
		run := session.Run
		if i == len(scripts)-1 {
			run = session.Finish
		}
		results, err := run(ctx, script)
		exchanges := transcript.Of(script, results)
		if report.Commands = append(report.Commands, exchanges...); !c.JSON {
			transcript.Print(exchanges)
		}
		if err != nil {
			return fmt.Errorf("%s: %w", c.Scripts[i], err)
		}
	}
	return nil
}

package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"apdugate/agent/client"
	"apdugate/cmd/internal/cli"
	"apdugate/cmd/internal/transcript"
	"apdugate/drivers/pace"
	"apdugate/scenario"
	"apdugate/scenario/sign"
)

type sendCommand struct {
	Scripts  []string      `arg:"" name:"script" help:"Script files, or - for standard input. Each is one scenario."`
	CAN      string        `env:"APDUGATE_CAN" placeholder:"DIGITS" help:"The six digits printed on a contactless eGK."`
	TimeSpan time.Duration `default:"10s" help:"How long the card stays locked between scenarios."`
	JSON     bool          `help:"Print JSON."`
	Receipt  fileName      `placeholder:"FILE" help:"Keep the gateway's signed replies in this new file, for inspect. It needs --gateway-ca, and holds commands and responses in the clear."`
	Session  sessionFlags  `embed:""`
}

func (*sendCommand) Help() string {
	return "The scripts run in one session, and stop at the first unexpected status word. A script holds one " +
		`command a line, in hex:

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
	signer, err := c.Session.Signer.load()
	if err != nil {
		return err
	}
	scripts, err := c.readScripts(signer)
	if err != nil {
		return err
	}
	proof, err := c.reserveReceipt()
	if err != nil {
		return err
	}
	defer proof.removeIfEmpty()
	report := sendReport{Commands: []transcript.Exchange{}}
	options := client.SessionOptions{TimeSpan: c.TimeSpan, CAN: c.CAN, KeepReceipt: proof != nil}
	err = c.Session.with(ctx, options, func(session *client.Session) error {
		return c.runScripts(ctx, session, scripts, proof, &report)
	})
	if c.JSON {
		report.Code, _ = errors.AsType[scenario.Code](err)
		report.Message = scenario.MessageOf(err)
		report.InDoubt = errors.Is(err, client.ErrInDoubt)
		printErr := cli.PrintJSON(report)
		err = errors.Join(err, printErr)
	}
	return err
}

// readScripts finds every fault that it can before the first command runs.
func (c *sendCommand) readScripts(signer *sign.Signer) ([]scenario.Scenario7816, error) {
	if c.TimeSpan <= 0 {
		return nil, cli.Usagef("--time-span must be above zero")
	}
	if c.CAN != "" {
		if err := pace.CheckCAN(c.CAN); err != nil {
			return nil, cli.Usagef("--can: %w", err)
		}
	}
	var scripts []scenario.Scenario7816
	for i, path := range c.Scripts {
		script, err := cli.ReadScript(path)
		if err != nil {
			return nil, err
		}
		if script.ResetsLast && i < len(c.Scripts)-1 {
			return nil, cli.Usagef(
				"%s ends with a reset, and the scripts share one session; send the next one apart", path)
		}
		if script.ResetsFirst && i > 0 {
			fmt.Fprintf(os.Stderr,
				"apdugatectl: the scripts share one session, so the card is not reset for %q\n", path)
		}
		list := script.Elements
		trial := scenario.Scenario{SessionID: []byte("trial"), TimeSpan: c.TimeSpan, Elements: list}
		err = trial.Validate()
		if err == nil && c.Session.Signer.JWT {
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

func (c *sendCommand) runScripts(
	ctx context.Context, session *client.Session, scripts []scenario.Scenario7816,
	proof *receiptFile, report *sendReport,
) error {
	report.SessionID = session.ID()
	for i, script := range scripts {
		run := session.Run
		if i == len(scripts)-1 {
			run = session.Finish
		}
		results, err := run(ctx, script)
		saveErr := proof.save(session.Receipt()) // first, since printing to a closed pipe ends the program
		exchanges := transcript.Of(script, results)
		report.Commands = append(report.Commands, exchanges...)
		if !c.JSON {
			transcript.Print(exchanges)
		}
		if err := errors.Join(err, saveErr); err != nil {
			return fmt.Errorf("%s: %w", c.Scripts[i], err)
		}
	}
	return nil
}

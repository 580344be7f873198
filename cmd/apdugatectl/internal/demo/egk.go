package demo

import (
	"bytes"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"os"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/client"
	"apdugate/agent/sandbox"
	"apdugate/cmd/internal/transcript"
	"apdugate/scenario"
	"apdugate/scenario/sign"
)

const readCardScript = `# Read the card's serial number, and ask it for a random number.
00 A4 04 0C 07 D2 76 00 01 44 80 00
expect 9000 6281
log info read EF.GDO
00 B0 82 00 00
00 84 00 00 08
`

// egkTour is what its steps leave for the next.
type egkTour struct {
	*Demo
	script   scenario.Scenario7816
	signer   *recordingSigner
	practice *client.Client
	session  *client.Session
}

// recordingSigner keeps a copy, as an eavesdropper would.
type recordingSigner struct {
	signer  *sign.Signer
	lastCMS []byte
}

func (r *recordingSigner) CMS(content []byte) ([]byte, error) {
	signed, err := r.signer.CMS(content)
	r.lastCMS = signed
	return signed, err
}

func (d *Demo) showEGK(ctx context.Context) ([]string, error) {
	script, err := scenario.ParseScript("demo", []byte(readCardScript))
	if err != nil {
		return nil, err
	}
	t := &egkTour{Demo: d, script: script, signer: &recordingSigner{signer: d.sandbox.Signer}}
	err = d.runSteps(ctx, []step{
		{"The practice opens a sealed session and reads the card.", t.readCard},
		{"The same signed scenario is sent again.", t.replay},
		{"Its counter is raised without the signer's key.", t.forgeCounter},
		{"A second client wants the card.", t.openAsSecondClient},
		{"The practice is too slow with its next scenario.", t.sendTooLate},
	})
	if err != nil {
		return nil, err
	}
	scriptFile := d.path("read.apdu")
	if err := os.WriteFile(scriptFile, []byte(readCardScript), 0o600); err != nil {
		return nil, err
	}
	return []string{
		"apdugatectl cards",
		"apdugatectl send " + Quote(scriptFile),
		"echo '00 84 00 00 08' | apdugatectl send -",
	}, nil
}

func (t *egkTour) readCard(ctx context.Context) (err error) {
	t.practice, err = t.sandbox.Dial(ctx, sandbox.Client)
	if err != nil {
		return err
	}
	t.session, err = t.practice.Open(ctx, target, t.signer, client.SessionOptions{TimeSpan: 30 * time.Second})
	if err != nil {
		return err
	}
	results, err := t.session.Run(ctx, t.script)
	t.secrets.addSession(t.session)
	t.secrets.addRun(t.script, results)
	t.out.Exchanges(transcript.Of(t.script, results))
	if err != nil {
		return err
	}
	serialNumberHeader := []byte{0x5A, 0x0A}
	if len(results) != len(t.script.Steps()) || !bytes.HasPrefix(results[1], serialNumberHeader) {
		return errors.New("the card's serial number did not come back")
	}
	return nil
}

func (t *egkTour) replay(ctx context.Context) error {
	return t.wantRefusal(scenario.CodeInvalidContent, func() error { return t.sendSigned(ctx, t.signer.lastCMS) })
}

func (t *egkTour) forgeCounter(ctx context.Context) error {
	counterAndSpan := func(counter byte) []byte { return []byte{0x02, 0x01, counter, 0x02, 0x02, 0x75, 0x30} }
	forged := bytes.Replace(t.signer.lastCMS, counterAndSpan(1), counterAndSpan(2), 1)
	return t.wantRefusal(scenario.CodeSignature, func() error { return t.sendSigned(ctx, forged) })
}

func (t *egkTour) openAsSecondClient(ctx context.Context) error {
	pharmacy, err := t.sandbox.Dial(ctx, sandbox.OtherClient)
	if err != nil {
		return err
	}
	return t.wantRefusal(scenario.CodeLocked, func() error {
		_, err := pharmacy.Open(ctx, target, t.sandbox.Signer, client.SessionOptions{})
		return err
	})
}

func (t *egkTour) sendTooLate(ctx context.Context) error {
	if err := t.session.Close(ctx); err != nil {
		return err
	}
	brief := client.SessionOptions{TimeSpan: 200 * time.Millisecond}
	session, err := t.practice.Open(ctx, target, t.sandbox.Signer, brief)
	if err != nil {
		return err
	}
	t.secrets.addSession(session)
	if err := t.awaitTimeoutEvent(ctx, true); err != nil {
		return err
	}
	err = t.wantRefusal(scenario.CodeTooLate, func() error {
		_, err := session.Run(ctx, t.script)
		return err
	})
	if err != nil {
		return err
	}
	return t.awaitTimeoutEvent(ctx, false)
}

func (t *egkTour) sendSigned(ctx context.Context, signed []byte) error {
	request := api.Request{Op: api.SecureSendAPDU, SignedScenario: base64.StdEncoding.EncodeToString(signed)}
	_, err := t.practice.Do(ctx, sandbox.Device, request)
	return err
}

func (t *egkTour) wantRefusal(want scenario.Code, call func() error) error {
	before := t.egk.commands.Load()
	err := call()
	if !errors.Is(err, want) {
		return errors.Join(fmt.Errorf("the gateway should have answered %d", int(want)), err)
	}
	if reached := t.egk.commands.Load() - before; reached > 0 {
		return fmt.Errorf("%d commands of a refused call reached the card", reached)
	}
	t.out.Line(fmt.Sprintf("refused with %d: %s", want, scenario.MessageOf(err)))
	return nil
}

func (t *egkTour) awaitTimeoutEvent(ctx context.Context, value bool) error {
	err := t.awaitEvent(ctx, func(event api.Event) bool {
		return event.Topic == api.ScenarioTimeout && *event.Parameters.Value == value
	})
	if err != nil {
		return err
	}
	t.out.Line(fmt.Sprintf("event %s, Value %t", api.ScenarioTimeout, value))
	return nil
}

package main

import (
	"bytes"
	"cmp"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync/atomic"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/client"
	"apdugate/agent/sandbox"
	"apdugate/cmd/internal/cli"
	"apdugate/cmd/internal/transcript"
	"apdugate/drivers/sim"
	"apdugate/scenario"
)

const readCardScript = `# Read the card's serial number, and ask it for a random number.
00 A4 04 0C 07 D2 76 00 01 44 80 00
expect 9000 6281
log info read EF.GDO
00 B0 82 00 00
00 84 00 00 08
`

// countingCard lets the tour see for itself what reached the card.
type countingCard struct {
	sim.Card
	commands atomic.Int64
}

func (c *countingCard) Process(ctx context.Context, command []byte) []byte {
	c.commands.Add(1)
	return c.Card.Process(ctx, command)
}

// tour is the demo's story. Each chapter fails unless the gateway does what it says.
type tour struct {
	box    *sandbox.Sandbox
	card   *countingCard
	events chan api.Event

	practice *client.Client
	session  *client.Session
	script   scenario.Scenario7816
	lastCMS  []byte
}

var demoTarget = client.Target{Device: sandbox.Device}

// CMS signs, and keeps a copy as an eavesdropper would.
func (t *tour) CMS(content []byte) (_ []byte, err error) {
	t.lastCMS, err = t.box.Signer.CMS(content)
	return t.lastCMS, err
}

type chapter struct {
	title string
	play  func(context.Context) error
}

func play(ctx context.Context, chapters []chapter) error {
	for i, chapter := range chapters {
		cli.Printf("\n%d. %s\n", i+1, chapter.title)
		if err := chapter.play(ctx); err != nil {
			return err
		}
	}
	return nil
}

func (t *tour) showEGK(ctx context.Context) (invitation, error) {
	script := filepath.Join(t.box.Dir, "read.apdu")
	err := play(ctx, []chapter{
		{"The practice opens a session and reads the card.", t.readCard},
		{"The same signed scenario is sent again.", t.replay},
		{"Its counter is raised without the signer's key.", t.forge},
		{"A second client wants the card.", t.intrude},
		{"The practice is too slow with its next scenario.", t.dawdle},
	})
	return invitation{"apdugatectl cards", "apdugatectl send " + quote(script), "echo '00 84 00 00 08' | apdugatectl send -"},
		cmp.Or(err, os.WriteFile(script, []byte(readCardScript), 0o600))
}

func (t *tour) readCard(ctx context.Context) (err error) {
	if t.script, err = scenario.ParseScript("demo", []byte(readCardScript)); err != nil {
		return err
	}
	if t.practice, err = t.box.Dial(ctx, sandbox.Client); err != nil {
		return err
	}
	if t.session, err = t.practice.Open(ctx, demoTarget, t, client.SessionOptions{TimeSpan: 30 * time.Second}); err != nil {
		return err
	}
	results, err := t.session.Run(ctx, t.script)
	transcript.Print(transcript.Of(t.script, results))
	if err == nil && (len(results) != len(t.script.Steps()) || !bytes.HasPrefix(results[1], []byte{0x5A, 0x0A})) {
		return errors.New("the card's serial number did not come back")
	}
	return err
}

func (t *tour) replay(ctx context.Context) error {
	return t.wantRefusal(scenario.CodeInvalidContent, func() error { return t.sendRaw(ctx, t.lastCMS) })
}

func (t *tour) forge(ctx context.Context) error {
	counterAndSpan := func(counter byte) []byte { return []byte{0x02, 0x01, counter, 0x02, 0x02, 0x75, 0x30} }
	forged := bytes.Replace(t.lastCMS, counterAndSpan(1), counterAndSpan(2), 1)
	return t.wantRefusal(scenario.CodeSignature, func() error { return t.sendRaw(ctx, forged) })
}

func (t *tour) intrude(ctx context.Context) error {
	pharmacy, err := t.box.Dial(ctx, sandbox.OtherClient)
	if err != nil {
		return err
	}
	return t.wantRefusal(scenario.CodeLocked, func() error {
		_, err := pharmacy.Open(ctx, demoTarget, t.box.Signer, client.SessionOptions{})
		return err
	})
}

func (t *tour) dawdle(ctx context.Context) error {
	if err := t.session.Close(ctx); err != nil {
		return err
	}
	session, err := t.practice.Open(ctx, demoTarget, t.box.Signer, client.SessionOptions{TimeSpan: 200 * time.Millisecond})
	if err != nil {
		return err
	}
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

func (t *tour) sendRaw(ctx context.Context, signed []byte) error {
	_, err := t.practice.Do(ctx, sandbox.Device, api.Request{Op: api.SecureSendAPDU, SignedScenario: base64.StdEncoding.EncodeToString(signed)})
	return err
}

func (t *tour) wantRefusal(want scenario.Code, call func() error) error {
	before := t.card.commands.Load()
	err := call()
	if !errors.Is(err, want) {
		return errors.Join(fmt.Errorf("the gateway should have answered %d", int(want)), err)
	}
	if reached := t.card.commands.Load() - before; reached > 0 {
		return fmt.Errorf("%d commands of a refused call reached the card", reached)
	}
	cli.Printf("refused with %d: %s\n", want, scenario.MessageOf(err))
	return nil
}

func (t *tour) awaitTimeoutEvent(ctx context.Context, value bool) error {
	err := t.awaitEvent(ctx, func(event api.Event) bool {
		return event.Topic == api.ScenarioTimeout && *event.Parameters.Value == value
	})
	if err == nil {
		cli.Printf("event %s, Value %t\n", api.ScenarioTimeout, value)
	}
	return err
}

func (t *tour) awaitEvent(ctx context.Context, such func(api.Event) bool) error {
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	for {
		select {
		case event := <-t.events:
			if such(event) {
				return nil
			}
		case <-ctx.Done():
			return fmt.Errorf("an event did not come: %w", ctx.Err())
		}
	}
}

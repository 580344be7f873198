//go:build machine

package machine

import (
	"errors"
	"testing"

	"apdugate/agent/api"
	"apdugate/agent/client"
	"apdugate/scenario"
)

// thing is what gets pulled out and put back.
type thing struct {
	pull, putBack func()
	gone, back    []api.EventTopic
	// without is what shines while it is gone.
	without leds
}

// moment gets a card into a state, has it pulled, and checks what its producer hears.
type moment func(b *bed, r *reader, chip *testCard, card api.Card, pull func())

func TestPulledCard(t *testing.T) {
	pullAtEveryMoment(t, func(_ *bed, r *reader, chip *testCard) thing {
		return thing{
			pull: r.Remove, putBack: func() { r.Insert(chip) },
			gone: []api.EventTopic{api.CardRemoved}, back: []api.EventTopic{api.CardInserted},
			without: leds{Ready: true},
		}
	})
}

func TestPulledReader(t *testing.T) {
	pullAtEveryMoment(t, func(b *bed, r *reader, _ *testCard) thing {
		return thing{
			pull: func() { r.unplug() }, putBack: func() { b.plugAgain(r) },
			gone:    []api.EventTopic{api.CardRemoved, api.ReaderDisconnected},
			back:    []api.EventTopic{api.ReaderConnected, api.CardInserted},
			without: leds{Fault: true},
		}
	})
}

func pullAtEveryMoment(t *testing.T, choose func(*bed, *reader, *testCard) thing) {
	b, chip := startGateway(t, slowCards), newCard()
	r := b.plugReader(1, "", chip)
	card := b.awaitCard(r)
	b.wantEvents(api.ReaderConnected, api.CardInserted)
	pulled, agent := choose(b, r, chip), b.mainPID("apdugate")

	for _, during := range []moment{whileIdle, inASession, inMidCommand} {
		during(b, r, chip, card, func() {
			pulled.pull()
			if removed := b.wantEvents(pulled.gone...)[0]; removed.Parameters.CardHandle != card.Handle {
				t.Fatalf("%+v is not about the card %s", removed, card.Handle)
			}
		})
		b.awaitEmpty(r)
		b.awaitLEDs(pulled.without)
		wantCode(t, b.tryToOpen(""), scenario.CodeNoCard)

		pulled.putBack()
		b.wantEvents(pulled.back...)
		wantCode(t, b.tryToOpen(card.Handle), scenario.CodeUnknownHandle)
		card = b.wantServing(r, card.Handle)
		wantCommands(t, r, readGDO) // and nothing left over from before
		b.awaitLEDs(leds{Ready: true})
	}
	if now := b.mainPID("apdugate"); now != agent {
		t.Errorf("the agent was process %s, and is %s", agent, now)
	}
}

func whileIdle(b *bed, r *reader, _ *testCard, _ api.Card, pull func()) {
	pull()
	wantCommands(b.t, r)
}

func inASession(b *bed, r *reader, _ *testCard, card api.Card, pull func()) {
	session := b.open(card)
	b.run(session, verifyPIN)
	pull()
	_, err := session.Run(b.t.Context(), script(useKey))
	wantCode(b.t, err, scenario.CodeUnknownHandle)
	if errors.Is(err, client.ErrInDoubt) {
		b.t.Errorf("nothing was sent, and yet: %v", err)
	}
	wantCommands(b.t, r, verifyPIN)
}

func inMidCommand(b *bed, r *reader, chip *testCard, card api.Card, pull func()) {
	ended := b.hangIn(b.open(card), chip)
	pull()
	wantBrokenOff(b.t, <-ended, scenario.CodeCardLost)
	wantCommands(b.t, r, readGDO, hang)
}

// A loose contact takes a reader or a card away for less time than any program needs to notice.
func TestFastReplug(t *testing.T) {
	b, chip := startGateway(t, slowCards), newCard()
	r := b.plugReader(1, "", chip)
	card := b.awaitCard(r)
	bounce := func() {
		r.Remove()
		r.Insert(chip)
	}
	replug := func() {
		r.unplug()
		b.plugAgain(r)
	}

	// The card, in a session.
	session := b.open(card)
	b.run(session, verifyPIN)
	bounce()
	card = b.wantServing(r, card.Handle)
	_, err := session.Run(t.Context(), script(useKey))
	wantCode(t, err, scenario.CodeUnknownHandle)
	wantCommands(t, r, verifyPIN, readGDO)

	// Each of the two, with the next scenario hard on its heels. Then the gateway may notice before pcscd does.
	for _, interrupt := range []func(){bounce, replug} {
		session = b.open(card)
		b.run(session, verifyPIN)
		interrupt()
		_, err = session.Run(t.Context(), script(useKey))
		if !errors.Is(err, scenario.CodeCardLost) && !errors.Is(err, scenario.CodeUnknownHandle) {
			t.Fatalf("the session outlived its card's power: %v", err)
		}
		card = b.awaitServing(r)
		wantCommands(t, r, verifyPIN, readGDO)
	}

	// The reader in mid-command, and then again and again.
	ended := b.hangIn(b.open(card), chip)
	replug()
	wantBrokenOff(t, <-ended, scenario.CodeCardLost)
	b.wantServing(r, card.Handle)
	wantCommands(t, r, readGDO, hang, readGDO)

	for range 5 {
		replug()
	}
	b.awaitServing(r)
	b.awaitStatus("one reader", func(s api.Status) bool { return len(s.Readers) == 1 })
	b.awaitHealthyDoctor()
}

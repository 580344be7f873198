//go:build machine

package machine

import (
	"bytes"
	"errors"
	"slices"
	"strings"
	"testing"

	"apdugate/agent/api"
	"apdugate/agent/client"
	"apdugate/build/machine/internal/ccid"
	"apdugate/drivers/sim"
	"apdugate/scenario"
)

// readerModel is libccid's name for what package ccid claims to be.
const readerModel = "Identiv Identiv uTrust 4701 F Dual Interface Reader"

// place tells a reader by a part of its name.
type place interface{ namePart() string }

// named is a reader that is not ours.
type named string

func (n named) namePart() string { return string(n) }

// reader is one of ours, at a USB port.
type reader struct {
	*ccid.Reader
	port   int
	serial string
	unplug func()
}

func (r *reader) namePart() string {
	if r.serial == "" {
		return readerModel
	}
	return "(" + r.serial + ")"
}

func (b *bed) plugReader(port int, serial string, card sim.Card) *reader {
	r := &reader{Reader: ccid.New(), port: port, serial: serial}
	r.Insert(card)
	b.plugAgain(r)
	return r
}

func (b *bed) plugAgain(r *reader) { r.unplug = b.pi.Plug(r.port, r.Device(r.serial)) }

// readerAt is zero if the status has no such reader.
func readerAt(status api.Status, at place) api.Reader {
	for _, r := range status.Readers {
		if status.Online && strings.Contains(r.Name, at.namePart()) {
			return r
		}
	}
	return api.Reader{}
}

// awaitCard waits for a free eGK under another handle than the stale ones.
func (b *bed) awaitCard(at place, stale ...string) api.Card {
	b.t.Helper()
	status := b.awaitStatus("a free eGK in "+at.namePart(), func(s api.Status) bool {
		card := readerAt(s, at).Card
		return card != nil && card.Type == "eGK" && !card.Locked && !slices.Contains(stale, card.Handle)
	})
	return *readerAt(status, at).Card
}

func (b *bed) awaitEmpty(at place) {
	b.t.Helper()
	b.awaitStatus("no card in "+at.namePart(), func(s api.Status) bool { return readerAt(s, at).Card == nil })
}

func (b *bed) open(card api.Card) *client.Session {
	b.t.Helper()
	return b.site.Open(b.producer, client.Target{Device: device, CardHandle: card.Handle})
}

// tryToOpen is for an opener that has to be refused.
func (b *bed) tryToOpen(handle string) error {
	target := client.Target{Device: device, CardHandle: handle}
	_, err := b.producer.Open(b.t.Context(), target, b.site.Signer(), client.SessionOptions{})
	return err
}

func script(commands ...scenario.Command) (elements scenario.Scenario7816) {
	for _, command := range commands {
		elements = append(elements, command)
	}
	return elements
}

// run returns the responses to commands that have to succeed.
func (b *bed) run(session *client.Session, commands ...scenario.Command) scenario.ResultList {
	b.t.Helper()
	results, err := session.Run(b.t.Context(), script(commands...))
	if err != nil {
		b.t.Fatalf("after %d responses: %v", len(results), err)
	}
	return results
}

// finish reads the serial number, and ends the session.
func (b *bed) finish(session *client.Session) {
	b.t.Helper()
	results, err := session.Finish(b.t.Context(), script(readGDO))
	if err != nil || !bytes.Equal(results[0], serialNumber) {
		b.t.Fatalf("the serial number came as %X, %v", results, err)
	}
}

// wantServing runs a whole signed session.
func (b *bed) wantServing(at place, stale ...string) api.Card {
	b.t.Helper()
	card := b.awaitCard(at, stale...)
	b.finish(b.open(card))
	return card
}

// awaitServing is wantServing for a card that may still come and go in the gateway's eyes.
func (b *bed) awaitServing(at place) (card api.Card) {
	b.t.Helper()
	attempt := func() string {
		card = b.awaitCard(at)
		target := client.Target{Device: device, CardHandle: card.Handle}
		options := client.SessionOptions{TimeSpan: scenario.MaxTimeSpan}
		session, err := b.producer.Open(b.t.Context(), target, b.site.Signer(), options)
		if err != nil {
			return err.Error()
		}
		b.finish(session)
		return ""
	}
	await(b, "a session", attempt, func(refusal string) bool { return refusal == "" })
	return card
}

// outcome is how a scenario ended.
type outcome struct {
	results scenario.ResultList
	err     error
}

// hangIn returns once the card is in the second of three commands, which it will never answer.
func (b *bed) hangIn(session *client.Session, card *testCard) <-chan outcome {
	b.t.Helper()
	before := card.hangs.Load()
	ended := make(chan outcome, 1)
	go func() {
		results, err := session.Run(b.t.Context(), script(readGDO, hang, useKey))
		ended <- outcome{results, err}
	}()
	await(b, "the command", card.hangs.Load, func(hangs int32) bool { return hangs > before })
	return ended
}

// wantBrokenOff checks the reply to hangIn's scenario: the first response, and doubt about the second command.
func wantBrokenOff(t *testing.T, got outcome, code scenario.Code) {
	t.Helper()
	wantCode(t, got.err, code)
	if !errors.Is(got.err, client.ErrInDoubt) || len(got.results) != 1 || !bytes.Equal(got.results[0], serialNumber) {
		t.Fatalf("got %X and %v, want one response and inDoubt", got.results, got.err)
	}
}

func wantCode(t *testing.T, err error, code scenario.Code) {
	t.Helper()
	if !errors.Is(err, code) {
		t.Fatalf("got %v, want the code %d", err, code)
	}
}

// wantCommands checks all that has reached a card since the last look, but for what the gateway sends by itself to
// tell a card's type.
func wantCommands(t *testing.T, r *reader, commands ...scenario.Command) (log []ccid.Entry) {
	t.Helper()
	var want []ccid.Entry
	for _, command := range commands {
		want = append(want, ccid.Command(command))
	}
	log = r.TakeLog()
	got := slices.DeleteFunc(slices.Clone(log), func(entry ccid.Entry) bool { return !isOurs(entry) })
	if !slices.Equal(got, want) {
		t.Fatalf("the card's log is %.40q, want the commands %.40q", log, want)
	}
	return log
}

func isOurs(entry ccid.Entry) bool {
	ours := []scenario.Command{readGDO, verifyPIN, useKey, slow, hang}
	return slices.ContainsFunc(ours, func(command scenario.Command) bool { return ccid.Command(command) == entry })
}

//go:build machine

package machine

import (
	"context"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/client"
	"apdugate/agent/doctor"
	"apdugate/build/machine/internal/ccid"
	"apdugate/scenario"
)

// jam leaves a reader asking for more time without end.
func (b *bed) jam(r *reader, chip *testCard) api.Card {
	b.t.Helper()
	card := b.awaitCard(r)
	r.TakeLog()
	wantBrokenOff(b.t, <-b.hangIn(b.open(card), chip), scenario.CodeCardTimeout)
	return card
}

// pcscdStarts counts the starts since the machine was saved.
func (b *bed) pcscdStarts() int {
	return strings.Count(b.pi.Run("journalctl --boot --output cat _PID=1 UNIT=pcscd.service"), "Started")
}

// awaitRecovery checks what the card went through, and that nothing of the fault is left.
func (b *bed) awaitRecovery(r *reader, stale api.Card, before ...scenario.Command) {
	b.t.Helper()
	b.wantServing(r, stale.Handle)
	log := wantCommands(b.t, r, append(before, readGDO)...)
	if !slices.Contains(log, ccid.USBReset) {
		b.t.Errorf("the reader had no USB reset: %q", log)
	}
	wantText(b.t, b.pi.Run("journalctl --boot --output cat --unit apdugate-pcscd.service"), "resetting the reader")
	wantText(b.t, b.pi.Run("systemctl show -p Result apdugate-pcscd.service"), "Result=success")
	b.awaitStatus("no fault", func(s api.Status) bool { return readerAt(s, r).Fault == "" && len(s.Warnings) == 0 })
	b.awaitLEDs(leds{Ready: true})
	b.awaitHealthyDoctor()
}

func TestStuckReaderRecoversWithoutAVisit(t *testing.T) {
	b, chip := startGateway(t, ""), newCard()
	r := b.plugReader(1, "", chip)
	b.awaitCard(r)
	agent, starts := b.mainPID("apdugate"), b.pcscdStarts()

	b.awaitRecovery(r, b.jam(r, chip), readGDO, hang)
	if now := b.pcscdStarts(); now != starts+1 {
		t.Errorf("pcscd was started %d times, want once", now-starts)
	}
	if now := b.mainPID("apdugate"); now != agent {
		t.Errorf("the agent was process %s, and is %s", agent, now)
	}
}

// keepAlive holds a session open until stop is called, which returns the first error.
func keepAlive(ctx context.Context, session *client.Session) (stop func() error) {
	stopping, ended := make(chan struct{}), make(chan error, 1)
	go func() {
		for {
			if _, err := session.Run(ctx, script(useKey)); err != nil {
				ended <- err
				return
			}
			select {
			case <-time.After(time.Second):
			case <-stopping:
				ended <- nil
				return
			}
		}
	}()
	return func() error {
		close(stopping)
		return <-ended
	}
}

// awaitStuck looks everywhere that a stuck reader has to show.
func (b *bed) awaitStuck(r *reader) {
	b.t.Helper()
	status := b.awaitStatus("a fault with a warning", func(s api.Status) bool {
		return readerAt(s, r).Fault != "" && anySays(s.Warnings, r.namePart())
	})
	stuck := readerAt(status, r)
	for _, local := range b.localStatus().Readers {
		if (local.Fault != "") != (local.Name == stuck.Name) {
			b.t.Errorf("apdugate status has %+v, and only %s is stuck", local, stuck.Name)
		}
	}
	wantText(b.t, b.pi.Run("apdugate status"), stuck.Fault)
	await(b, "the fault LED", b.leds, func(l leds) bool { return l.Fault })
	b.awaitDoctorsFailure(r.namePart())
}

func TestStuckReaderWaitsForAnotherReadersSession(t *testing.T) {
	breakBesideASession(t, func(b *bed, r *reader, chip *testCard) []scenario.Command {
		b.jam(r, chip)
		return []scenario.Command{readGDO, hang}
	})
}

func TestSilentReaderWaitsForAnotherReadersSession(t *testing.T) {
	breakBesideASession(t, func(b *bed, r *reader, _ *testCard) []scenario.Command {
		r.TakeLog()
		r.Freeze()
		if err := b.tryToOpen(b.awaitCard(r).Handle); err == nil {
			t.Fatal("a session was opened in a reader that says nothing")
		}
		return nil
	})
}

// breakBesideASession takes a function that breaks a reader, and returns the commands that it has sent to the card.
// The other reader's session holds the recovery off, so there is time to look at the fault.
func breakBesideASession(t *testing.T, breakIt func(*bed, *reader, *testCard) []scenario.Command) {
	b, chip := startGateway(t, ""), newCard()
	r, other := b.plugReader(1, "A", chip), b.plugReader(2, "B", newCard())
	card, starts := b.awaitCard(r), b.pcscdStarts()
	session := b.open(b.awaitCard(other))
	b.run(session, verifyPIN) // which any reset would undo
	stop := keepAlive(t.Context(), session)

	sent := breakIt(b, r, chip)
	b.awaitStuck(r)
	restarts := b.pcscdStarts() - starts
	if err := stop(); err != nil || restarts > 0 {
		t.Fatalf("pcscd was started %d times under the other reader's session: %v", restarts, err)
	}
	b.run(session, useKey)
	b.finish(session)

	b.awaitRecovery(r, card, sent...)
	b.awaitServing(other)
}

func TestStuckReaderRecoversAfterTheAgentsRestart(t *testing.T) {
	b, chip := startGateway(t, ""), newCard()
	r := b.plugReader(1, "", chip)
	b.pi.Run("systemctl stop apdugate-pcscd.path") // so that the recovery falls to the next run
	card, before := b.jam(r, chip), b.status().BootID

	b.pi.Run("systemctl stop apdugate; systemctl start apdugate apdugate-pcscd.path")
	b.awaitStatus("the next run", func(s api.Status) bool { return s.Online && s.BootID != before })
	b.awaitRecovery(r, card, readGDO, hang)
}

func TestMuteCard(t *testing.T) {
	const advice = "upside down"
	b, chip := startGateway(t, ""), newCard()
	r := b.plugReader(1, "", upsideDown{chip})
	b.wantEvents(api.ReaderConnected, api.CardInserted)
	starts := b.pcscdStarts()

	wantText(t, fmt.Sprint(b.tryToOpen("")), advice)
	wantText(t, b.pi.Refused("apdugate selftest"), advice)
	b.awaitDoctorsAdvice(advice)

	r.Remove()
	b.wantEvents(api.CardRemoved)
	r.Insert(chip)
	b.wantServing(r)
	lines := b.complaints(doctor.Warned, doctor.Failed)
	if anySays(lines, advice) || b.pcscdStarts() != starts {
		t.Errorf("doctor says %q, and pcscd was started %d times", lines, b.pcscdStarts()-starts)
	}
}

// pcscd numbers a reader anew if it comes back while a command still holds its old self.
func TestRuleThatLostItsReaderIsNamed(t *testing.T) {
	const name = readerModel + " [Contacts] 00 00"
	b, chip := startGateway(t, fmt.Sprintf("readers = [%q]\n", name)+slowCards), newCard()
	r := b.plugReader(1, "", chip)
	card := b.wantServing(r)

	// That is a race. Another reader that takes the number meanwhile has the same effect, every time.
	ended := b.hangIn(b.open(card), chip)
	r.unplug()
	wantBrokenOff(t, <-ended, scenario.CodeCardLost)
	b.awaitStatus("no reader", func(s api.Status) bool { return len(s.Readers) == 0 })
	twin := b.plugReader(2, "", nil)
	b.awaitStatus("the twin", func(s api.Status) bool { return readerAt(s, twin).Name == name })
	b.plugAgain(r)
	b.awaitStatus("both", func(s api.Status) bool { return len(s.Readers) == 2 })
	twin.unplug()
	b.awaitStatus("one reader", func(s api.Status) bool { return len(s.Readers) == 1 })
	wantText(t, b.awaitCard(r).Reader, " 01 00")
	wantCode(t, b.tryToOpen(""), scenario.CodeNoCard)

	warning := b.awaitWarning(name, "*")
	b.awaitDoctorsAdvice(name, "*")

	// The pattern that it gives does help.
	pattern := regexp.MustCompile(`"[^"]*\*"`).FindString(warning)
	b.pi.Run(fmt.Sprintf(`sed -i 's/^readers = .*/readers = [%s]/' %s; apdugate reload`, pattern, configPath))
	b.wantServing(r)
	b.awaitStatus("no warning", func(s api.Status) bool { return len(s.Warnings) == 0 })
}

func TestStuckReaderRecoversAfterTheAgentIsKilledInMidCommand(t *testing.T) {
	b, chip := startGateway(t, slowCards), newCard()
	r := b.plugReader(1, "", chip)
	card, before := b.awaitCard(r), b.status().BootID
	r.TakeLog()
	b.hangIn(b.open(card), chip)

	// It is killed long before it would give up on the command, so only pcscd knows of that.
	b.pi.Run(`sed -i "s/^timeout = .*/timeout = '10s'/" ` + configPath + "; systemctl kill --signal KILL apdugate")
	b.awaitStatus("the next run", func(s api.Status) bool { return s.Online && s.BootID != before })
	b.awaitRecovery(r, card, readGDO, hang)
}

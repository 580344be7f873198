//go:build e2e

package e2e

import (
	"bytes"
	"context"
	"errors"
	"syscall"
	"testing"
	"time"

	"apdugate/agent/client"
	"apdugate/drivers"
	"apdugate/drivers/drivertest"
	"apdugate/drivers/pcsc"
	"apdugate/drivers/sim"
	"apdugate/scenario"
	"apdugate/scenario/apdu"
)

func pcscRig(t *testing.T) drivertest.Rig {
	var pull func()
	return drivertest.Rig{
		Driver: pcsc.New("pcd 00 00"),
		Insert: func(card sim.Card) { pull = insert(t, 0, card) },
		Remove: func() { pull() },
	}
}

func TestPCSCDriver(t *testing.T) {
	drivertest.Run(t, func(t *testing.T) drivertest.Rig {
		startPCSCD(t)
		return pcscRig(t)
	})
}

func TestPCSCWithT0(t *testing.T) {
	startPCSCD(t)
	b := drivertest.Start(t, pcscRig(t))
	conn := b.Connect(b.Insert(sim.T0(drivertest.Mirror)))
	drivertest.Sweep(t, conn, drivertest.Lengths())
	caseFour := apdu.Command{CLA: 0x80, INS: 0x10, P1: 2, P2: 67, Data: []byte{1}, Ne: 256}
	if got, err := conn.Transmit(t.Context(), caseFour.Bytes()); err != nil || len(got) != 579+2 {
		t.Errorf("case 4: got %d bytes, %v", len(got), err)
	}
}

// A cancellation can race with the end of the wait that it is meant for.
func TestPCSCStopsAtAnyMoment(t *testing.T) {
	startPCSCD(t)
	for i := range 100 {
		ctx, cancel := context.WithTimeout(t.Context(), time.Duration(i)*50*time.Microsecond)
		pcsc.New().Watch(ctx, func(drivers.Event) {}) // the test's own timeout is the check
		cancel()
	}
	b := drivertest.Start(t, pcscRig(t))
	b.Ping(b.Connect(b.Insert(drivertest.Mirror)))
}

// otherProgram is a second PC/SC client, with contexts of its own.
func otherProgram(t *testing.T) drivers.Card {
	b := drivertest.Watch(t, pcscRig(t))
	b.Await(drivers.ReaderAttached)
	return b.Await(drivers.CardInserted).Card
}

func TestSessionIsExclusiveAmongPrograms(t *testing.T) {
	in := install(t, must(sim.NewEGK()))
	practice, card := in.dial(), otherProgram(t)
	held := must(card.Connect(t.Context()))
	if _, err := practice.Open(t.Context(), gw01, in.signer(), client.SessionOptions{}); !errors.Is(err, scenario.CodeLocked) {
		t.Errorf("with the card in other hands: %v", err)
	}
	must(0, held.Close(t.Context()))

	session := in.open(practice, gw01)
	if _, err := card.Connect(t.Context()); !errors.Is(err, drivers.ErrBusy) {
		t.Errorf("during the session: %v", err)
	}
	must(session.Run(t.Context(), readGDO))
	wantCommands(t, in.card, "00B0820000")

	// A gateway that dies does not keep the card.
	in.gateway.stop(syscall.SIGKILL)
	must(0, must(card.Connect(t.Context())).Close(t.Context()))
}

func TestPCSCDRestart(t *testing.T) {
	in := install(t, must(sim.NewEGK()))
	events, practice := in.subscribe("practice", "apdugate/gw-01/event/#"), in.dial()
	session := in.open(practice, gw01)
	in.pcscd.stop(syscall.SIGKILL)
	in.pull()
	events.await("CARD/REMOVED", session.CardHandle())
	events.await("CT/DISCONNECTED", "Virtual PCD 00 01")
	in.subscribe("practice", "apdugate/gw-01/status").await(`"readers":[]`, "pcscd is not running")
	if _, err := session.Run(t.Context(), readGDO); !errors.Is(err, scenario.CodeUnknownHandle) {
		t.Errorf("got %v", err)
	}

	startPCSCD(t)
	insert(t, 0, in.card)
	events.await("CT/CONNECTED")
	events.await("CARD/INSERTED")
	in.card.Take()
	must(in.open(practice, gw01).Finish(t.Context(), readGDO))
	wantCommands(t, in.card, "00B0820000")
}

// stallingEGK holds each readGDO until it is released.
type stallingEGK struct {
	sim.Card
	arrived, release chan struct{}
}

func newStallingEGK() stallingEGK {
	return stallingEGK{must(sim.NewEGK()), make(chan struct{}, 16), make(chan struct{})}
}

func (c stallingEGK) Process(ctx context.Context, command []byte) []byte {
	if bytes.Equal(command, readGDO.Steps()[0].Command) {
		c.arrived <- struct{}{}
		select {
		case <-c.release:
		case <-ctx.Done():
		}
	}
	return c.Card.Process(ctx, command)
}

// runAside runs a scenario while the test does something to it.
func runAside(t *testing.T, session *client.Session) <-chan error {
	result := make(chan error, 1)
	go func() {
		_, err := session.Run(t.Context(), readGDO)
		result <- err
	}()
	return result
}

func TestHangingCardTimesOutAndDelaysNoOther(t *testing.T) {
	slow := newStallingEGK()
	in := install(t, slow, "[trust]", "[cards]\ntimeout = '3s'\n[trust]")
	insert(t, 1, must(sim.NewEGK()))
	in.awaitCards(2)
	practice := in.dial()
	cards := must(practice.Cards(t.Context(), gw01))
	first, second := client.Target{Device: "gw-01", CardHandle: cards[0].Handle}, client.Target{Device: "gw-01", CardHandle: cards[1].Handle}

	hanging := runAside(t, in.open(practice, first))
	<-slow.arrived
	must(in.open(practice, second).Finish(t.Context(), readGDO))
	if err := <-hanging; !errors.Is(err, scenario.CodeCardTimeout) || !errors.Is(err, client.ErrInDoubt) {
		t.Errorf("got %v", err)
	}
	must(in.open(practice, second).Finish(t.Context(), readGDO)) // pcscd's call still hangs

	close(slow.release)
	must(in.open(practice, first).Finish(t.Context(), readGDO))
	wantCommands(t, in.card, "00B0820000", "00B0820000")
}

func TestCardPulledInMidCommand(t *testing.T) {
	card := newStallingEGK()
	in := install(t, card)
	result := runAside(t, in.open(in.dial(), gw01))
	<-card.arrived
	in.pull()
	if err := <-result; !errors.Is(err, scenario.CodeCardLost) || !errors.Is(err, client.ErrInDoubt) {
		t.Errorf("got %v", err)
	}
	in.awaitCards(0)
	wantCommands(t, in.card, "00B0820000")
}

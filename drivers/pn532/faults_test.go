package pn532_test

import (
	"bytes"
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"apdugate/drivers"
	"apdugate/drivers/drivertest"
	"apdugate/drivers/sim"
	"apdugate/drivers/sim/pn532sim"
	"apdugate/scenario/apdu"
)

// echo answers a command with itself, after long enough for an early NACK to fetch an old answer.
var echo = sim.Func(func(ctx context.Context, command []byte) []byte {
	select {
	case <-time.After(200 * time.Millisecond):
	case <-ctx.Done():
	}
	return apdu.NewResponse(command, apdu.OK)
})

// terminal sends commands that are all different, and holds the driver to its promises.
type terminal struct {
	*drivertest.Bench
	t        *testing.T
	chip     *sim.Recorder
	card     drivers.Card
	conn     drivers.Conn
	sequence int
}

func newTerminal(t *testing.T, r reader) *terminal { return newTerminalOn(t, r.rig()) }

func newTerminalOn(t *testing.T, rig drivertest.Rig) *terminal {
	term := &terminal{Bench: drivertest.Start(t, rig), t: t, chip: sim.Record(echo)}
	term.card = term.Insert(term.chip)
	term.conn = term.Connect(term.card)
	return term
}

func (term *terminal) send(size int) error {
	term.t.Helper()
	term.sequence++
	command := append([]byte{0x80, 0x10, byte(term.sequence >> 8), byte(term.sequence)}, bytes.Repeat([]byte{0x00, 0xFF}, size/2)...)
	ctx, cancel := context.WithTimeout(term.t.Context(), 10*time.Second)
	defer cancel()
	response, err := term.conn.Transmit(ctx, command)
	switch ran := term.chip.TakeCommands(); {
	case len(ran) > 1 || len(ran) == 1 && !bytes.Equal(ran[0], command):
		term.t.Fatalf("for the command %X the card ran %X", command, ran)
	case err == nil && !bytes.Equal(response, apdu.NewResponse(command, apdu.OK)):
		term.t.Fatalf("the command %X got another's answer: %X", command, response)
	case err != nil && len(ran) == 1 && !errors.Is(err, drivers.ErrInDoubt):
		term.t.Fatalf("the card ran the command, and the error is %v", err)
	case err != nil:
		term.reconnect()
	}
	return err
}

// reconnect takes the card anew if it has to: after a long silence a random UID proves nothing.
func (term *terminal) reconnect() {
	term.t.Helper()
	if errors.Is(term.conn.Close(term.t.Context()), drivers.ErrRemoved) {
		term.Await(drivers.CardRemoved)
		term.card = term.Await(drivers.CardInserted).Card
	}
	term.conn = term.Connect(term.card)
}

var (
	harmless = []pn532sim.FaultKind{
		pn532sim.CorruptACK, pn532sim.LostACK, pn532sim.CorruptReply, pn532sim.Noise, pn532sim.FailedWriteThatArrives, pn532sim.FailedACKRead,
	}
	allFaults = append(slices.Clone(harmless),
		pn532sim.CorruptCommand, pn532sim.LostReply, pn532sim.FailedWrite, pn532sim.FailedReplyRead, pn532sim.RadioError)
)

// Each fault strikes each frame of a command that the chip carries, and of its chained answer.
func TestNoFaultRunsACommandTwice(t *testing.T) {
	onEveryBus(t, func(t *testing.T, r reader) {
		term := newTerminal(t, r)
		for _, kind := range allFaults {
			for frame := range 2 {
				r.Inject(pn532sim.Fault{Kind: kind, Command: pn532sim.DataExchange, Skip: frame, Bit: 4 * 8})
				survives := slices.Contains(harmless, kind) || kind == pn532sim.FailedReplyRead && r.config.Bus != "uart"
				// On SPI and I2C, only the first six bytes are read of what should be an ACK.
				eitherWay := kind == pn532sim.LostACK && r.config.Bus != "uart"
				if err := term.send(258); (err == nil) != survives && !eitherWay {
					t.Errorf("fault %d in frame %d: got %v", kind, frame, err)
				}
				must(0, term.send(0))
			}
		}
		term.WantQuiet()
	})
}

func TestEveryFlippedBitIsRiddenOut(t *testing.T) {
	onEveryBus(t, func(t *testing.T, r reader) {
		term := newTerminal(t, r)
		for _, kind := range []pn532sim.FaultKind{pn532sim.CorruptACK, pn532sim.CorruptReply} {
			for bit := range 18 * 8 {
				r.Inject(pn532sim.Fault{Kind: kind, Command: pn532sim.DataExchange, Bit: bit})
				if err := term.send(2); err != nil {
					t.Errorf("fault %d at bit %d: %v", kind, bit, err)
				}
			}
		}
	})
}

// These faults strike presence checks and resets too.
func TestRandomFaults(t *testing.T) {
	onEveryBus(t, func(t *testing.T, r reader) {
		term, random, failed := newTerminal(t, r), rand.New(rand.NewPCG(4, 4)), 0
		for round := range 300 {
			if round%3 == 0 { // after a long command the driver sends all blocks, and rides out more
				term.reconnect()
			}
			r.Inject(pn532sim.Fault{Kind: allFaults[random.IntN(len(allFaults))], Skip: random.IntN(4), Bit: random.IntN(4000)})
			time.Sleep(time.Duration(random.IntN(400)) * time.Millisecond)
			if term.send(random.IntN(700)) != nil {
				failed++
			}
			time.Sleep(5 * time.Second) // a presence check takes the fault if the command did not
		}
		if term.WantQuiet(); failed == 0 || failed > 100 {
			t.Errorf("%d commands failed", failed)
		}
	})
}

func TestNoBurstInAnACKFetchesAnOldAnswer(t *testing.T) {
	onEveryBus(t, func(t *testing.T, r reader) {
		term := newTerminal(t, r)
		for bit := range 6 * 8 {
			for burst := range 17 {
				r.Inject(pn532sim.Fault{Kind: pn532sim.CorruptACK, Command: pn532sim.DataExchange, Bit: bit, Burst: burst})
				if err := term.send(2); err != nil {
					t.Fatalf("%d more bits after bit %d: %v", burst, bit, err)
				}
			}
		}
	})
}

func TestLookAlikeAfterATimeoutIsAnotherCard(t *testing.T) {
	onEveryBus(t, func(t *testing.T, r reader) {
		term := newTerminal(t, r)
		r.Inject(pn532sim.Fault{Kind: pn532sim.LostReply, Command: pn532sim.DataExchange})
		time.AfterFunc(6*time.Second, func() { r.Insert(echo) })
		ctx, cancel := context.WithTimeout(t.Context(), 10*time.Second)
		defer cancel()
		if _, err := term.conn.Transmit(ctx, []byte{0, 0xB0, 0, 0}); !errors.Is(err, context.DeadlineExceeded) {
			t.Fatalf("got %v", err)
		}
		term.Await(drivers.CardRemoved)
		term.Await(drivers.CardInserted)
	})
}

func TestLostReplyInOurOwnResetKeepsTheCard(t *testing.T) {
	onEveryBus(t, func(t *testing.T, r reader) {
		term := newTerminal(t, r)
		for skip := range 4 {
			r.Inject(pn532sim.Fault{Kind: pn532sim.LostReply, Skip: skip})
			must(0, term.conn.Close(t.Context()))
			term.conn = term.Connect(term.card)
		}
		term.WantQuiet()
	})
}

func TestChipThatCannotPollIsAFaultAndNoReader(t *testing.T) {
	onEveryBus(t, func(t *testing.T, r reader) {
		r.Inject(pn532sim.Fault{Kind: pn532sim.CorruptCommand, Command: 0x4A, Every: 1})
		b := drivertest.Watch(t, r.rig())
		if says := b.Await(drivers.Fault).Err.Error(); !strings.Contains(says, "power supply") {
			t.Errorf("the fault is %q", says)
		}
		time.Sleep(time.Minute)
		b.WantQuiet()
	})
}

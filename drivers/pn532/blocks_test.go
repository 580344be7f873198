package pn532_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"apdugate/drivers"
	"apdugate/drivers/drivertest"
	"apdugate/drivers/pn532"
	"apdugate/drivers/sim"
	"apdugate/drivers/sim/pn532sim"
	"apdugate/scenario/apdu"
)

// typeA has frames of a size, and a waiting time, by their indices in the ATS.
func typeA(sizeIndex, timeIndex byte) pn532sim.Target {
	return pn532sim.Target{Technology: drivers.TypeA, SAK: 0x20, ATS: []byte{5, 0x70 | sizeIndex, 0x80, timeIndex << 4, 2}}
}

var typeB = pn532sim.Target{Technology: drivers.TypeB}

// holding has the rig's cards show themselves as this target.
func (r reader) holding(target pn532sim.Target) drivertest.Rig {
	rig := r.rig()
	rig.Insert = func(card sim.Card) {
		target.Card = card
		r.Present(target)
	}
	return rig
}

// variant is a chip and a kind of card.
type variant struct {
	name      string
	behaviour pn532sim.Behaviour
	target    pn532sim.Target
	wiring    pn532.Config
}

// variants has the default, each behaviour and some pairs with both types of card. The buses take turns.
func variants() (all []variant) {
	pairs := []string{"hears-only-nak-0+flips-nak", "hears-only-nak-0+mirrors-nak", "hides-cid+ignores-nak"}
	for _, name := range slices.Concat(pn532sim.BehaviourNames(), pairs, []string{"default"}) {
		first, second, _ := strings.Cut(name, "+")
		behaviour := pn532sim.BehaviourNamed(first) | pn532sim.BehaviourNamed(second)
		for i, target := range []pn532sim.Target{typeA(8, 8), typeB} {
			wiring := wirings[len(all)%len(wirings)]
			all = append(all, variant{fmt.Sprintf("%s/%c", name, 'A'+i), behaviour, target, wiring})
		}
	}
	return all
}

func (v variant) reader() (reader, drivertest.Rig) {
	r := newReader(v.wiring)
	r.Behave(v.behaviour)
	rig := r.holding(v.target)
	rig.Blind = v.behaviour&pn532sim.IgnoresNAK != 0
	return r, rig
}

func inEveryVariant(t *testing.T, test func(*testing.T, variant)) {
	for _, v := range variants() {
		t.Run(v.name, func(t *testing.T) { synctest.Test(t, func(t *testing.T) { test(t, v) }) })
	}
}

func TestSuiteUnderEveryBehaviour(t *testing.T) {
	for _, v := range variants() {
		t.Run(v.name, func(t *testing.T) {
			t.Parallel()
			drivertest.RunOnFakeTime(t, func(*testing.T) drivertest.Rig {
				_, rig := v.reader()
				return rig
			})
		})
	}
}

// An odd number of blocks leaves the next activation, and the next card, with the other number.
func TestBlockNumberEndsWithTheActivation(t *testing.T) {
	inEveryVariant(t, func(t *testing.T, v variant) {
		_, rig := v.reader()
		b := drivertest.Start(t, rig)
		for range 2 {
			card := b.Insert(drivertest.Mirror)
			for commands := range 4 {
				conn := b.Connect(card)
				for range commands {
					b.Ping(conn)
					time.Sleep(500 * time.Millisecond)
				}
				if err := conn.Close(t.Context()); err != nil {
					t.Fatalf("after %d commands: %v", commands, err)
				}
				time.Sleep(time.Second)
			}
			b.WantQuiet()
			b.Remove()
		}
	})
}

func TestTypeBIsConnectedAndWatched(t *testing.T) {
	for _, info := range [][3]byte{{0x33, 0x81, 0x81}, {0x00, 0x21, 0x40}, {0x00, 0x01, 0xE1}} {
		onEveryBus(t, func(t *testing.T, r reader) {
			b := drivertest.Start(t, r.holding(pn532sim.Target{Technology: drivers.TypeB, ProtocolInfo: info}))
			conn := b.Connect(b.Insert(drivertest.Mirror))
			for _, size := range []int{0, 100, 300, 0} {
				drivertest.Sweep(t, conn, []int{size})
				time.Sleep(time.Second)
			}
			b.WantQuiet()
			began := time.Now()
			if b.Remove(); time.Since(began) > time.Second {
				t.Errorf("the removal was noticed after %v", time.Since(began))
			}
		})
	}
}

func TestTypeBWithoutBlocksTakesNoCommands(t *testing.T) {
	onEveryBus(t, func(t *testing.T, r reader) {
		b := drivertest.Start(t, r.holding(pn532sim.Target{Technology: drivers.TypeB, ProtocolInfo: [3]byte{0, 0x10, 0x51}}))
		if got, err := b.Connect(b.Insert(nil)).Transmit(t.Context(), apdu.Select(nil)); string(got) != "\x6A\x81" {
			t.Errorf("got %X, %v", got, err)
		}
	})
}

// Short and long commands take different ways through the chip.
func TestLongCommandIsOneCommandAmongShortOnes(t *testing.T) {
	inEveryVariant(t, func(t *testing.T, v variant) {
		_, rig := v.reader()
		term := newTerminalOn(t, rig)
		for _, sizes := range [][]int{{304}, {0, 304, 0}, {0, 0, 600, 0, 304}, {70, 304, 70}, {258, 260}} {
			for _, size := range sizes {
				if err := term.send(size); err != nil {
					t.Fatalf("%d bytes of %v: %v", size, sizes, err)
				}
			}
			term.reconnect()
		}
	})
}

func TestEveryFrameSize(t *testing.T) {
	targets := []pn532sim.Target{
		{Technology: drivers.TypeA, SAK: 0x20, ATS: []byte{1}},
		{Technology: drivers.TypeA, SAK: 0x20, ATS: []byte{3, 0x25, 0xFF}},
	}
	for index := range byte(16) {
		targets = append(targets, typeA(index, index))
		targets = append(targets, pn532sim.Target{Technology: drivers.TypeB, ProtocolInfo: [3]byte{0, index<<4 | 1, 0x71}})
	}
	for _, target := range targets {
		synctest.Test(t, func(t *testing.T) {
			b := drivertest.Start(t, newReader(wirings[0]).holding(target))
			drivertest.Sweep(t, b.Connect(b.Insert(drivertest.Mirror)), []int{300, 0, 497, 1000})
		})
	}
}

var longCommand = append([]byte{0x80, 0x10, 0, 0, 0, 1, 44}, make([]byte, 300)...)

// With FWI 14 the card may be silent for longer than the chip can wait.
func TestSlowLongCommand(t *testing.T) {
	for _, timeIndex := range []byte{0, 4, 8, 11, 14} {
		synctest.Test(t, func(t *testing.T) {
			card := sim.Record(sim.Func(func(context.Context, []byte) []byte {
				time.Sleep(25 * time.Second)
				return []byte{0x90, 0x00}
			}))
			b := drivertest.Start(t, newReader(wirings[2]).holding(typeA(8, timeIndex)))
			_, err := b.Connect(b.Insert(card)).Transmit(t.Context(), longCommand)
			if ran := len(card.TakeCommands()); err != nil || ran != 1 {
				t.Errorf("FWI %d: the card ran %d commands, and the error is %v", timeIndex, ran, err)
			}
		})
	}
}

func TestLongCommandIsBounded(t *testing.T) {
	for name, card := range map[string]sim.Func{
		"endless answer": func(context.Context, []byte) []byte { return make([]byte, 70000) },
		"no answer":      func(context.Context, []byte) []byte { return nil },
		"endless work":   func(ctx context.Context, _ []byte) []byte { <-ctx.Done(); return nil },
	} {
		synctest.Test(t, func(t *testing.T) {
			b := drivertest.Start(t, newReader(wirings[2]).rig())
			if _, err := b.Connect(b.Insert(card)).Transmit(t.Context(), longCommand); !errors.Is(err, drivers.ErrInDoubt) {
				t.Errorf("%s: got %v", name, err)
			}
		})
	}
}

var onTheRadio = []pn532sim.FaultKind{
	pn532sim.RadioError, pn532sim.LostBlock, pn532sim.LostAnswer, pn532sim.DamagedAnswer,
}

func TestChainRidesOutAFaultInAnyBlock(t *testing.T) {
	const breaksRules = pn532sim.MirrorsNAK | pn532sim.FlipsNAK | pn532sim.IgnoresNAK |
		pn532sim.RepeatsOnlyInChains | pn532sim.HearsOnlyNAK0
	inEveryVariant(t, func(t *testing.T, v variant) {
		r, rig := v.reader()
		term := newTerminalOn(t, rig)
		for _, kind := range slices.Concat(allFaults, onTheRadio) {
			for block := range 6 {
				r.Inject(pn532sim.Fault{Kind: kind, Command: pn532sim.DataExchange, Skip: block, Bit: 4 * 8})
				if err := term.send(600); err != nil && v.behaviour&breaksRules == 0 {
					t.Errorf("fault %d in block %d: %v", kind, block, err)
				}
			}
		}
	})
}

// The terminal fails the test if the card runs anything but the command, or runs it twice.
func TestNoMixOfBehavioursAndFaultsMakesAnotherCommand(t *testing.T) {
	random, succeeded := rand.New(rand.NewPCG(5, 32)), 0
	kinds := slices.Concat(allFaults, onTheRadio, onTheRadio)
	for round := range 60 {
		v := variant{wiring: wirings[round%len(wirings)], target: []pn532sim.Target{typeA(5, 7), typeB}[round%2]}
		v.behaviour = pn532sim.Behaviour(random.Uint() & random.Uint())
		synctest.Test(t, func(t *testing.T) {
			r, rig := v.reader()
			term := newTerminalOn(t, rig)
			for range 2 {
				kind := kinds[random.IntN(len(kinds))]
				r.Inject(pn532sim.Fault{Kind: kind, Command: pn532sim.DataExchange, Every: 2 + random.IntN(20)})
			}
			r.Inject(pn532sim.Fault{Kind: pn532sim.LostAnswer, Command: pn532sim.CommunicateThru, Every: 7})
			for range 10 {
				if term.send(random.IntN(700)) == nil {
					succeeded++
				}
			}
		})
	}
	if succeeded < 200 || succeeded == 600 {
		t.Errorf("%d of 600 commands succeeded", succeeded)
	}
}

func TestBrokenChainIsNotInDoubtAndLeavesNothingBehind(t *testing.T) {
	onEveryBus(t, func(t *testing.T, r reader) {
		term := newTerminal(t, r)
		for block := range 4 { // the second, and each of its copies
			r.Inject(pn532sim.Fault{Kind: pn532sim.LostBlock, Command: pn532sim.DataExchange, Skip: 1 + block})
		}
		if err := term.send(600); err == nil || errors.Is(err, drivers.ErrInDoubt) {
			t.Errorf("got %v", err)
		}
		must(0, term.send(0))
	})
}

func TestRetriesThatTheLastHostLeftRepeatNoBlock(t *testing.T) {
	onEveryBus(t, func(t *testing.T, r reader) {
		earlier := must(r.OpenI2C(""))
		const samConfiguration = "\x00\x00\xFF\x03\xFD\xD4\x14\x01\x17\x00"
		const twoRetries = "\x00\x00\xFF\x04\xFC\xD4\x32\x04\x02\xF4\x00"
		for _, frame := range []string{"wake up", samConfiguration, twoRetries} {
			_ = earlier.Tx(0x24, []byte(frame), nil)
		}
		term := newTerminal(t, r)
		r.Inject(pn532sim.Fault{Kind: pn532sim.LostAnswer, Command: pn532sim.DataExchange})
		must(0, term.send(600))
	})
}

func TestCardLosesItsPowerAfterASession(t *testing.T) {
	for name, patience := range map[string]time.Duration{"closed": time.Minute, "closed too late": 0} {
		inEveryVariant(t, func(t *testing.T, v variant) {
			_, rig := v.reader()
			b, card := drivertest.Start(t, rig), sim.Record(drivertest.Mirror)
			conn := b.Connect(b.Insert(card))
			b.Ping(conn)
			card.Take()
			ctx, cancel := context.WithTimeout(t.Context(), patience)
			defer cancel()
			_ = conn.Close(ctx)
			time.Sleep(time.Second)
			if b.WantQuiet(); !slices.ContainsFunc(card.Take(), func(entry []byte) bool { return entry == nil }) {
				t.Errorf("%s: the card kept its state", name)
			}
		})
	}
}

func TestHungChipIsAFaultUntilItIsReset(t *testing.T) {
	felica := pn532sim.Target{Technology: drivers.TypeF, UID: []byte("an IDm..")}
	frame := append(drivers.FrameHeader[:], 2, 2, 0x0C)
	for _, target := range []pn532sim.Target{typeA(8, 8), felica} {
		onEveryBus(t, func(t *testing.T, r reader) {
			b := drivertest.Start(t, r.holding(target))
			conn := b.Connect(b.Insert(echo))
			if answer := must(conn.Transmit(t.Context(), frame)); !bytes.Contains(answer, []byte{2, 0x0C}) {
				t.Fatalf("got %X", answer)
			}
			r.Hang()
			for _, kind := range []drivers.EventKind{drivers.CardRemoved, drivers.ReaderDetached, drivers.Fault} {
				b.Await(kind)
			}
			if r.config.ResetPin == "" {
				if says := b.Await(drivers.Fault).Err.Error(); !strings.Contains(says, "reset_pin") {
					t.Errorf("the fault is %q", says)
				}
				r.Plug()
			}
			b.Await(drivers.ReaderAttached)
			b.Await(drivers.CardInserted)
			b.Await(drivers.Ready)
		})
	}
}

// Package drivertest checks a driver against the contract of package drivers.
package drivertest

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"apdugate/drivers"
	"apdugate/drivers/sim"
	"apdugate/scenario/apdu"
)

// Rig is a driver with one empty reader, and the hands to put cards into it.
type Rig struct {
	Driver drivers.Driver
	Insert func(sim.Card)
	Remove func()
	// Blind is set where a removal shows only in the next command.
	Blind bool
}

// Run runs the suite, with a new rig for each test.
func Run(t *testing.T, newRig func(*testing.T) Rig) {
	run(t, newRig, func(t *testing.T, test func(*testing.T)) { test(t) })
}

// RunOnFakeTime is [Run] under [synctest], for a rig that lives wholly in memory.
func RunOnFakeTime(t *testing.T, newRig func(*testing.T) Rig) { run(t, newRig, synctest.Test) }

func run(t *testing.T, newRig func(*testing.T) Rig, within func(*testing.T, func(*testing.T))) {
	for _, test := range []struct {
		name string
		run  func(*Bench)
	}{
		{"Lengths", testLengths},
		{"StatusWordsPassThrough", testStatusWords},
		{"ResetsAtBothEndsOnly", testResets},
		{"Exclusive", testExclusive},
		{"SwappedCard", testSwap},
		{"RemovalInMidCommand", testRemoval},
		{"Deadline", testDeadline},
		{"NoStatusWord", testNoStatusWord},
	} {
		t.Run(test.name, func(t *testing.T) {
			within(t, func(t *testing.T) { test.run(Start(t, newRig(t))) })
		})
	}
}

// Lengths returns the sizes of data that the suite sends and asks for: all
// around each multiple of the frame sizes that readers use, up to 4 KiB.
func Lengths() []int {
	lengths := []int{0, 1, 2}
	for _, frame := range []int{240, 254, 256, 262} {
		for boundary := frame; boundary <= 4096+frame; boundary += frame {
			for n := boundary - 10; n <= boundary+2; n++ {
				lengths = append(lengths, n)
			}
		}
	}
	slices.Sort(lengths)
	return slices.Compact(lengths)
}

func pattern(n int) []byte {
	data := make([]byte, n)
	for i := range data {
		data[i] = byte(i*7 + i>>8 + n)
	}
	return data
}

// Mirror is a card that checks the data it is sent, and answers as many bytes as P1 and P2 say.
var Mirror = sim.Func(func(_ context.Context, raw []byte) []byte {
	command, err := apdu.Parse(raw)
	if err != nil || !bytes.Equal(command.Data, pattern(len(command.Data))) {
		return apdu.NewResponse(nil, 0x6A80)
	}
	return apdu.NewResponse(pattern(int(command.P1)<<8|int(command.P2)), apdu.OK)
})

// Sweep sends a [Mirror] each length of data, and asks it for each.
func Sweep(t *testing.T, conn drivers.Conn, lengths []int) {
	t.Helper()
	for _, n := range lengths {
		for _, size := range [][2]int{{n, 0}, {0, n}} {
			out := size[0]
			back := size[1]
			command := apdu.Command{
				CLA: 0x80, INS: 0x10, P1: byte(back >> 8), P2: byte(back), Data: pattern(out), Ne: back,
			}
			got, err := conn.Transmit(t.Context(), command.Bytes())
			if want := apdu.NewResponse(pattern(back), apdu.OK); err != nil || !bytes.Equal(got, want) {
				t.Fatalf("%d bytes out, %d back: got %d ending in %v, %v",
					out, back, len(got), apdu.Response(got).Status(), err)
			}
		}
	}
}

var ping = []byte{0x80, 0x10, 0, 0}

func testLengths(b *Bench) {
	card := sim.Record(Mirror)
	Sweep(b.t, b.Connect(b.Insert(card)), Lengths())
	want := 2 * len(Lengths())
	if got := len(card.TakeCommands()); got != want {
		b.t.Errorf("the card ran %d commands, want %d", got, want)
	}
}

func testStatusWords(b *Bench) {
	card := sim.Record(sim.Func(func(_ context.Context, command []byte) []byte { return command[2:4] }))
	conn := b.Connect(b.Insert(card))
	commands := [][]byte{{0, 0xB0, 0x61, 0x10, 0}, {0, 0xB0, 0x6C, 0x10, 0}, {0x80, 1, 0x6A, 0x82, 0x40, 1}}
	for _, command := range commands {
		if got, err := conn.Transmit(b.t.Context(), command); err != nil || !bytes.Equal(got, command[2:4]) {
			b.t.Errorf("%X: got %X, %v", command, got, err)
		}
	}
	if got := card.TakeCommands(); !slices.EqualFunc(got, commands, bytes.Equal) {
		b.t.Errorf("the card saw %X", got)
	}
}

func testResets(b *Bench) {
	card := sim.Record(Mirror)
	inserted := b.Insert(card)
	card.Take()
	conn := b.Connect(inserted)
	b.Ping(conn)
	b.Ping(conn)
	if err := conn.Close(b.t.Context()); err != nil {
		b.t.Fatal(err)
	}
	// A virtual reader does not wait for its card to hear that the power is off.
	log := card.Take()
	for began := time.Now(); len(log) > 0 && log[len(log)-1] != nil && time.Since(began) < patience; {
		time.Sleep(time.Millisecond)
		log = append(log, card.Take()...)
	}
	log = slices.CompactFunc(log, func(a, b []byte) bool { return a == nil && b == nil })
	if !slices.EqualFunc(log, [][]byte{nil, ping, ping, nil}, bytes.Equal) {
		b.t.Errorf("the card saw %X, where an empty entry is a reset", log)
	}
}

func testExclusive(b *Bench) {
	card := b.Insert(Mirror)
	conn := b.Connect(card)
	ctx, cancel := context.WithTimeout(b.t.Context(), 100*time.Millisecond)
	defer cancel()
	if _, err := card.Connect(ctx); err == nil {
		b.t.Error("the card took a second connection")
	}
	b.Ping(conn)
}

func testSwap(b *Bench) {
	first := b.Insert(Mirror)
	conn := b.Connect(first)
	b.rig.Remove()
	if b.rig.Blind {
		_, _ = conn.Transmit(b.t.Context(), ping)
	}
	b.Await(drivers.CardRemoved)
	stranger := sim.Record(Mirror)
	second := b.Insert(stranger)
	if _, err := conn.Transmit(b.t.Context(), ping); !errors.Is(err, drivers.ErrRemoved) {
		b.t.Errorf("Transmit to the first card: %v", err)
	}
	_ = conn.Close(b.t.Context())
	if _, err := first.Connect(b.t.Context()); !errors.Is(err, drivers.ErrRemoved) {
		b.t.Errorf("Connect to the first card: %v", err)
	}
	if got := stranger.TakeCommands(); len(got) > 0 {
		b.t.Errorf("the second card got the first one's commands: %X", got)
	}
	b.Ping(b.Connect(second))
}

func testRemoval(b *Bench) {
	arrived := make(chan struct{})
	conn := b.Connect(b.Insert(sim.Func(func(ctx context.Context, _ []byte) []byte {
		close(arrived) // panics if the command is sent twice
		<-ctx.Done()
		return nil
	})))
	go func() {
		<-arrived
		b.rig.Remove()
	}()
	if _, err := conn.Transmit(b.t.Context(), ping); !errors.Is(err, drivers.ErrInDoubt) {
		b.t.Errorf("got %v", err)
	}
	_ = conn.Close(b.t.Context())
	b.Await(drivers.CardRemoved)
}

func testDeadline(b *Bench) {
	ctx, giveUp := context.WithCancel(b.t.Context())
	defer giveUp()
	wake := make(chan struct{})
	slow := []byte{0x80, 0x46, 0, 0}
	card := sim.Record(sim.Func(func(running context.Context, command []byte) []byte {
		if !bytes.Equal(command, slow) {
			return Mirror(running, command)
		}
		giveUp()
		select {
		case <-wake:
		case <-running.Done():
		}
		return []byte{0x6F, 0x00} // late, and must not be taken for the next command's answer
	}))
	inserted := b.Insert(card)
	conn := b.Connect(inserted)
	if _, err := conn.Transmit(ctx, slow); !errors.Is(err, drivers.ErrInDoubt) || !errors.Is(err, context.Canceled) {
		b.t.Errorf("got %v", err)
	}
	_ = conn.Close(b.t.Context()) // must not wait for the card
	close(wake)
	b.Ping(b.Connect(inserted))
	if got := card.TakeCommands(); !slices.EqualFunc(got, [][]byte{slow, ping}, bytes.Equal) {
		b.t.Errorf("the card saw %X", got)
	}
}

func testNoStatusWord(b *Bench) {
	conn := b.Connect(b.Insert(sim.Func(func(context.Context, []byte) []byte { return []byte{0x90} })))
	if got, err := conn.Transmit(b.t.Context(), ping); !errors.Is(err, drivers.ErrInDoubt) {
		b.t.Errorf("got %X, %v", got, err)
	}
}

package drivertest

import (
	"bytes"
	"context"
	"testing"
	"time"

	"apdugate/drivers"
	"apdugate/drivers/sim"
)

// patience bounds each wait, so that a broken driver fails a test and does not hang it.
const patience = 30 * time.Second

// Bench is a running driver, for the suite and for a driver's own tests.
// Its methods end the test if they fail.
type Bench struct {
	t      *testing.T
	rig    Rig
	events chan drivers.Event
}

// Start watches the rig's driver until the test ends, and waits for its reader.
func Start(t *testing.T, rig Rig) *Bench {
	t.Helper()
	b := Watch(t, rig)
	first := b.next()
	if first.Kind == drivers.Ready { // its readers come to it
		b.Await(drivers.ReaderAttached)
		return b
	}
	b.Await(drivers.Ready)
	if first.Kind != drivers.ReaderAttached {
		t.Fatalf("the first event is %+v", first)
	}
	return b
}

// Watch is [Start] without the waiting.
func Watch(t *testing.T, rig Rig) *Bench {
	b := &Bench{t: t, rig: rig, events: make(chan drivers.Event, 1024)}
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		rig.Driver.Watch(t.Context(), func(event drivers.Event) {
			select {
			case b.events <- event:
			case <-t.Context().Done(): // a driver that floods a failed test must not keep it from ending
			}
		})
	}()
	t.Cleanup(func() { <-stopped })
	return b
}

// Await returns the next event, which has to be of this kind.
func (b *Bench) Await(kind drivers.EventKind) drivers.Event {
	b.t.Helper()
	event := b.next()
	if event.Kind != kind {
		b.t.Fatalf("got the event %+v, want one of kind %d", event, kind)
	}
	return event
}

func (b *Bench) next() drivers.Event {
	b.t.Helper()
	select {
	case event := <-b.events:
		return event
	case <-time.After(patience):
		b.t.Fatal("no event came")
		return drivers.Event{}
	}
}

// WantQuiet fails the test if an event is waiting.
func (b *Bench) WantQuiet() {
	b.t.Helper()
	if len(b.events) > 0 {
		b.t.Fatalf("got the unexpected event %+v", <-b.events)
	}
}

// Insert puts a card in and waits until the driver reports it.
func (b *Bench) Insert(card sim.Card) drivers.Card {
	b.t.Helper()
	b.rig.Insert(card)
	inserted := b.Await(drivers.CardInserted).Card
	if len(inserted.Info().ATR) == 0 {
		b.t.Error("the card has no ATR")
	}
	return inserted
}

// Remove pulls the card and waits until the driver reports it.
func (b *Bench) Remove() {
	b.t.Helper()
	b.rig.Remove()
	b.Await(drivers.CardRemoved)
}

// Connect opens a connection, which is closed when the test ends.
func (b *Bench) Connect(card drivers.Card) drivers.Conn {
	b.t.Helper()
	ctx, cancel := context.WithTimeout(b.t.Context(), patience)
	defer cancel()
	conn, err := card.Connect(ctx)
	if err != nil {
		b.t.Fatalf("Connect: %v", err)
	}
	b.t.Cleanup(func() {
		ctx, cancel := context.WithTimeout(context.Background(), patience)
		defer cancel()
		_ = conn.Close(ctx)
	})
	return conn
}

// Ping checks that a [Mirror] answers.
func (b *Bench) Ping(conn drivers.Conn) {
	b.t.Helper()
	ctx, cancel := context.WithTimeout(b.t.Context(), patience)
	defer cancel()
	if got, err := conn.Transmit(ctx, ping); err != nil || !bytes.Equal(got, []byte{0x90, 0x00}) {
		b.t.Fatalf("Transmit: got %X, %v", got, err)
	}
}

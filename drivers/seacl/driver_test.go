package seacl_test

import (
	"context"
	"fmt"
	"net"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"apdugate/drivers"
	"apdugate/drivers/drivertest"
	"apdugate/drivers/seacl"
	"apdugate/drivers/sim"
)

// pipes is a listener in memory.
type pipes struct {
	net.Listener
	waiting chan net.Conn
	ctx     context.Context
}

func (p *pipes) Accept() (net.Conn, error) {
	select {
	case conn := <-p.waiting:
		return conn, nil
	case <-p.ctx.Done():
		return nil, net.ErrClosed
	}
}

func (*pipes) Close() error { return nil }

func (p *pipes) dial() net.Conn {
	ours, theirs := net.Pipe()
	p.waiting <- theirs
	return ours
}

func newDriver(t *testing.T) (*seacl.Driver, *pipes) {
	p := &pipes{waiting: make(chan net.Conn, 64), ctx: t.Context()}
	return seacl.NewOn("lab", func(context.Context) (net.Listener, error) { return p, nil }), p
}

// slot is a client with a simulated card.
type slot struct {
	mu      sync.Mutex
	card    sim.Card
	present context.Context
	pull    context.CancelFunc
}

func (s *slot) insert(card sim.Card) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.card = card
	s.present, s.pull = context.WithCancel(context.Background())
}

func (s *slot) serve(_ context.Context, request seacl.Request, data []byte) (string, error) {
	s.mu.Lock()
	card, present := s.card, s.present
	s.mu.Unlock()
	var answer []byte
	switch {
	case card == nil || present.Err() != nil:
	case request == seacl.ColdReset:
		card.Reset()
		answer = card.ATR()
	default:
		answer = card.Process(present, data)
	}
	if answer == nil {
		return "", seacl.CardLayer.Errorf(seacl.ErrInvalidState, "no card")
	}
	return fmt.Sprintf("% x", answer), nil
}

func TestDriver(t *testing.T) {
	drivertest.RunOnFakeTime(t, func(t *testing.T) drivertest.Rig {
		driver, listener := newDriver(t)
		var s slot
		go seacl.Serve(t.Context(), listener.dial(), seacl.ContactPrefix+"slot", s.serve) //nolint:errcheck // the suite sees what it does
		return drivertest.Rig{Driver: driver, Insert: s.insert, Remove: func() { s.pull() }, Blind: true}
	})
}

func TestClientsComeAndGoWithinBounds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		driver, listener := newDriver(t)
		b := drivertest.Watch(t, drivertest.Rig{Driver: driver})
		b.Await(drivers.Ready)
		events := wire{listener.dial()}
		if events.send(seacl.EventsPrefix + "x"); !strings.Contains(events.next(), `"request":2`) {
			t.Error("an events interface was kept")
		}
		synctest.Wait() // its place is free only after that farewell
		for _, want := range []string{"lab: twin?", "lab: twin? #2"} {
			wire{listener.dial()}.send(seacl.ContactlessPrefix + "twin\x1b") // and then it stalls
			if got := b.Await(drivers.ReaderAttached).Reader; got != want {
				t.Errorf("the reader is %q", got)
			}
		}
		for range 14 {
			listener.dial()
		}
		if began := time.Now(); (wire{listener.dial()}).next() != "closed" || time.Since(began) > 0 {
			t.Error("a 17th client was taken")
		}
		b.Await(drivers.ReaderDetached)
		if why := b.Await(drivers.ReaderDetached).Err; why == nil {
			t.Error("a stalled client was dropped without a reason")
		}
	})
}

package seacl_test

import (
	"context"
	"encoding/json"
	"fmt"
	"net"
	"slices"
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
	case request == seacl.Diagnose:
		return "ready", nil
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

// A client may turn any request into a command, as GlobalPlatform's does with Echo.
func TestNothingOfOursReachesASession(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		driver, listener := newDriver(t)
		client := wire{listener.dial()}
		heard := make(chan seacl.Request, 1024)
		go func() {
			client.send(seacl.ContactPrefix + "slot")
			var command seacl.Command
			for json.Unmarshal([]byte(client.next()), &command) == nil && command.Request != seacl.Disconnect {
				heard <- command.Request
				client.send(string(must(json.Marshal(seacl.NewResponse("9000", nil)))))
			}
		}()
		take := func() (requests []seacl.Request) {
			synctest.Wait()
			for len(heard) > 0 {
				requests = append(requests, <-heard)
			}
			return requests
		}
		b := drivertest.Start(t, drivertest.Rig{Driver: driver})
		conn := b.Connect(b.Await(drivers.CardInserted).Card)
		take()
		time.Sleep(10 * time.Minute)
		b.Ping(conn)
		if got := take(); !slices.Equal(got, []seacl.Request{seacl.Transmit}) {
			t.Errorf("in the session the client was asked %v", got)
		}
		must(0, conn.Close(t.Context()))
		time.Sleep(time.Minute)
		if got := slices.Compact(take()); !slices.Equal(got, []seacl.Request{seacl.ColdReset, seacl.Diagnose}) {
			t.Errorf("after it the client was asked %v", got)
		}
	})
}

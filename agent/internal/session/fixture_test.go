package session_test

import (
	"context"
	"flag"
	"os"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"apdugate/agent/internal/session"
	"apdugate/agent/internal/verified"
	"apdugate/drivers"
	"apdugate/drivers/sim"
	"apdugate/scenario"
	"apdugate/scenario/apdu"
)

func TestMain(m *testing.M) {
	// The command line may still override these.
	_ = flag.Set("rapid.seed", "1")
	_ = flag.Set("rapid.checks", "400")
	os.Exit(m.Run())
}

const (
	cardTimeout  = 10 * time.Second
	startTimeout = 120 * time.Second
)

// What the test card does with a command is in its second byte.
const (
	answersOK = iota
	answersNotFound
	takesFiveSeconds
	staysMute
	isPulled
)

const (
	insSelect = 0xA4

	egkRoot  = "\xD2\x76\x00\x01\x44\x80\x00"
	hbaRoot  = "\xD2\x76\x00\x01\x46\x01"
	smcbRoot = "\xD2\x76\x00\x01\x46\x06"
)

func controlParameters(aid string) []byte {
	return append([]byte{0x62, byte(len(aid) + 2), 0x84, byte(len(aid))}, aid...)
}

func command(behaviour, tag byte) scenario.Command { return scenario.Command{0x80, behaviour, tag, 0} }

// tester is what *testing.T and *rapid.T share.
type tester interface {
	Helper()
	Fatalf(format string, args ...any)
	Cleanup(func())
}

// bench is an engine with simulated readers, inside a synctest bubble.
type bench struct {
	t      tester
	engine *session.Engine
	slots  map[string]*slot

	mu     sync.Mutex
	events map[string][]session.EventKind // by reader, without Changed
}

type slot struct {
	reader *sim.Reader
	card   *sim.Recorder
	device drivers.Card
}

func newBench(t tester, readers ...string) *bench {
	return newBenchFor(t, []session.CardType{session.EGK}, readers...)
}

func newBenchFor(t tester, types []session.CardType, readers ...string) *bench {
	b := &bench{t: t, slots: map[string]*slot{}, events: map[string][]session.EventKind{}}
	b.engine = session.New(session.Config{
		Types: types, CardTimeout: cardTimeout, StartTimeout: startTimeout,
		Reaches: func(session.Caller, string) error { return nil },
		Notify: func(event session.Event) {
			b.mu.Lock()
			defer b.mu.Unlock()
			if event.Kind != session.Changed {
				b.events[event.Card.Reader] = append(b.events[event.Card.Reader], event.Kind)
			}
		},
	})
	ctx, stop := context.WithCancel(context.Background())
	t.Cleanup(func() {
		stop()
		b.engine.Close(ctx)
	})
	for _, name := range readers {
		s := &slot{reader: sim.NewReader(name)}
		b.slots[name] = s
		go s.reader.Watch(ctx, func(event drivers.Event) {
			switch event.Kind {
			case drivers.CardInserted:
				s.device = event.Card
				b.engine.Insert(name, event.Card)
			case drivers.CardRemoved:
				b.engine.Remove(name)
			default:
			}
		})
		synctest.Wait()
		b.insert(name)
		b.takeEvents(name)
	}
	return b
}

// insert puts in a card that passes for an eGK, and returns its handle.
func (b *bench) insert(reader string) string {
	s := b.slots[reader]
	s.card = sim.Record(sim.Func(func(ctx context.Context, command []byte) []byte {
		switch command[1] {
		case insSelect:
			return apdu.NewResponse(controlParameters(egkRoot), apdu.OK)
		case answersNotFound:
			return apdu.NewResponse(nil, 0x6A82)
		case takesFiveSeconds:
			select {
			case <-time.After(5 * time.Second):
			case <-ctx.Done():
			}
		case staysMute:
			return nil
		case isPulled:
			s.reader.Remove()
		}
		return apdu.NewResponse(command[2:3], apdu.OK)
	}))
	s.reader.Insert(s.card)
	synctest.Wait()
	s.card.Take()
	return b.view(reader).Handle
}

func (b *bench) view(reader string) session.CardView {
	for _, view := range b.engine.Cards() {
		if view.Reader == reader {
			return view
		}
	}
	return session.CardView{}
}

func (b *bench) takeEvents(reader string) []session.EventKind {
	synctest.Wait()
	b.mu.Lock()
	defer b.mu.Unlock()
	events := b.events[reader]
	delete(b.events, reader)
	return events
}

// request is a call before the fixture has played its verifier.
type request struct {
	session.Call
	Scenario   scenario.Scenario
	ContentErr error
	Verify     func(context.Context) error
}

func (r request) verify(ctx context.Context) (verified.Scenario, error) {
	if r.Verify != nil {
		if err := r.Verify(ctx); err != nil {
			return verified.Scenario{}, err
		}
	}
	if r.ContentErr != nil {
		return verified.Scenario{}, &verified.ContentError{Err: r.ContentErr}
	}
	return verified.ByTechnician(r.Scenario), nil
}

// submit returns at once. The channel has room for a second reply, which would be a bug.
func (b *bench) submit(r request) chan session.Outcome {
	outcomes := make(chan session.Outcome, 2)
	call := r.Call
	call.SessionID = r.Scenario.SessionID
	call.Verify = r.verify
	call.Reply = func(outcome session.Outcome) { outcomes <- outcome }
	b.engine.Submit(&call)
	synctest.Wait()
	return outcomes
}

func (b *bench) await(outcomes chan session.Outcome, want scenario.Code) session.Outcome {
	b.t.Helper()
	outcome := <-outcomes
	synctest.Wait()
	if scenario.CodeOf(outcome.Err) != want || len(outcomes) > 0 {
		b.t.Fatalf("got %v and %d more replies, want %v", outcome.Err, len(outcomes), want)
	}
	return outcome
}

func verifyIn(delay time.Duration, err error) func(context.Context) error {
	return func(ctx context.Context) error {
		select {
		case <-time.After(delay):
		case <-ctx.Done():
		}
		return err
	}
}

// der makes a call of the DER profile, with a time span of one second.
func (b *bench) der(client, reader, id string, counter int, elements ...scenario.Element) request {
	return request{
		Call:     session.Call{Op: session.RunDER, Caller: session.Caller{Owner: session.Owner{Client: client}}, Handle: b.view(reader).Handle},
		Scenario: scenario.Scenario{SessionID: []byte(id), Counter: counter, TimeSpan: time.Second, Elements: elements},
	}
}

func (b *bench) open(client, reader string) (id string) {
	b.t.Helper()
	return b.await(b.submit(b.der(client, reader, "", 0)), 0).SessionID
}

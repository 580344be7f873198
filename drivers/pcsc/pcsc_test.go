package pcsc

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"apdugate/drivers"
	"apdugate/drivers/drivertest"
)

// These tests cover what a virtual reader cannot be made to do: be plugged in,
// swap cards unseen, and refuse. build/e2e runs the driver against the real pcscd.

// fakeDaemon keeps reader states and counts what is left open.
type fakeDaemon struct {
	mu       sync.Mutex
	changed  chan struct{}
	readers  map[string]stateFlags
	refusal  error
	contexts int
	wasReset atomic.Bool
	hang     chan struct{} // blocks transmit until closed
}

func (d *fakeDaemon) change(edit func()) {
	d.mu.Lock()
	defer d.mu.Unlock()
	edit()
	close(d.changed)
	d.changed = make(chan struct{})
}

func (d *fakeDaemon) establish() (contextHandle, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.refusal == nil {
		d.contexts++
	}
	return 1, d.refusal
}

func (d *fakeDaemon) release(contextHandle) { d.change(func() { d.contexts-- }) }

func (d *fakeDaemon) cancel(contextHandle) { d.change(func() {}) }

func (d *fakeDaemon) listReaders(contextHandle) ([]string, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if len(d.readers) == 0 {
		return nil, errNoReaders
	}
	return slices.Sorted(maps.Keys(d.readers)), nil
}

func (d *fakeDaemon) awaitChange(_ contextHandle, known []readerState, timeout time.Duration) ([]readerState, error) {
	look := func() (now []readerState, changed chan struct{}, err error) {
		d.mu.Lock()
		defer d.mu.Unlock()
		for _, state := range known {
			flags, listed := d.readers[state.name]
			if !listed && state.name != plugEvents {
				return nil, nil, errUnknownReader
			}
			now = append(now, readerState{state.name, flags, []byte{0x3B, 0x80, 0x80, 0x01, 0x01}})
		}
		return now, d.changed, d.refusal
	}
	now, changed, err := look()
	if err == nil && slices.EqualFunc(now, known, func(a, b readerState) bool { return a.flags == b.flags }) {
		select {
		case <-changed:
			now, _, err = look()
		case <-time.After(timeout):
			err = errTimeout
		}
	}
	return now, err
}

func (*fakeDaemon) connectExclusive(contextHandle, string) (cardHandle, error) { return 1, nil }
func (*fakeDaemon) reset(cardHandle, bool) (protocol, error)                   { return protocolT1, nil }
func (*fakeDaemon) beginTransaction(cardHandle) error                          { return nil }
func (*fakeDaemon) resetAndDisconnect(cardHandle) error                        { return nil }

func (d *fakeDaemon) transmit(cardHandle, protocol, []byte, []byte) (int, error) {
	if d.wasReset.Swap(false) {
		return 0, errCardReset
	}
	<-d.hang
	return 0, errNotTransacted
}

const stateEmpty stateFlags = 0x10

func withDaemon(t *testing.T, test func(*testing.T, *fakeDaemon, *drivertest.Bench)) {
	synctest.Test(t, func(t *testing.T) {
		daemon := &fakeDaemon{changed: make(chan struct{}), readers: map[string]stateFlags{}, hang: make(chan struct{})}
		t.Cleanup(func() {
			time.Sleep(relistEvery)
			synctest.Wait()
			if daemon.contexts != 0 {
				t.Errorf("%d contexts were never released", daemon.contexts)
			}
		})
		driver := New("identiv")
		driver.load = func() (library, error) { return daemon, nil }
		bench := drivertest.Watch(t, drivertest.Rig{Driver: driver})
		bench.Await(drivers.Ready)
		test(t, daemon, bench)
	})
}

func plugIn(d *fakeDaemon, b *drivertest.Bench) drivers.Card {
	d.change(func() { d.readers["Other 00"], d.readers["Identiv 00"] = statePresent, statePresent|1<<16 })
	b.Await(drivers.ReaderAttached)
	return b.Await(drivers.CardInserted).Card
}

func TestReadersComeAndGo(t *testing.T) {
	withDaemon(t, func(t *testing.T, d *fakeDaemon, b *drivertest.Bench) {
		first := plugIn(d, b)
		if first.Info().Technology == 0 {
			t.Error("a contactless ATR was not recognised")
		}
		d.change(func() { d.readers["Identiv 00"] = statePresent | 3<<16 }) // swapped between two looks
		if _, err := first.Connect(t.Context()); !errors.Is(err, drivers.ErrRemoved) {
			t.Errorf("connected to the next card in place of the first: %v", err)
		}
		b.Await(drivers.CardRemoved)
		b.Await(drivers.CardInserted)

		d.change(func() { d.readers["Identiv 00"] = stateEmpty | 4<<16 })
		b.Await(drivers.CardRemoved)
		d.change(func() { delete(d.readers, "Identiv 00") })
		b.Await(drivers.ReaderDetached)
		time.Sleep(time.Minute)
		b.WantQuiet()
	})
}

func TestRefusalIsReportedOnceAndNamesPolkit(t *testing.T) {
	withDaemon(t, func(t *testing.T, d *fakeDaemon, b *drivertest.Bench) {
		d.change(func() { d.refusal = errSecurityViolation })
		if err := b.Await(drivers.Fault).Err; !strings.Contains(err.Error(), "polkit does not admit this user (0x8010006A)") {
			t.Errorf("got %v", err)
		}
		time.Sleep(time.Minute)
		d.change(func() { d.refusal = nil })
		b.Await(drivers.Ready)
	})
}

func TestHangingCallKeepsOnlyItsReaderBusy(t *testing.T) {
	withDaemon(t, func(t *testing.T, d *fakeDaemon, b *drivertest.Bench) {
		card := plugIn(d, b)
		conn := b.Connect(card)
		within := func() context.Context {
			ctx, cancel := context.WithTimeout(t.Context(), time.Second)
			t.Cleanup(cancel)
			return ctx
		}
		if _, err := conn.Transmit(within(), []byte{0, 1, 2, 3}); !errors.Is(err, context.DeadlineExceeded) || !errors.Is(err, drivers.ErrInDoubt) {
			t.Errorf("Transmit: %v", err)
		}
		_ = conn.Close(t.Context())
		if _, err := card.Connect(within()); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("Connect beside the hanging call: %v", err)
		}
		close(d.hang)
		if _, err := b.Connect(card).Transmit(within(), []byte{0, 1, 2, 3}); !errors.Is(err, errNotTransacted) || !errors.Is(err, drivers.ErrInDoubt) {
			t.Errorf("Transmit after the hang: %v", err)
		}
	})
}

func TestResetByTheReaderEndsOnlyThatConnection(t *testing.T) {
	withDaemon(t, func(t *testing.T, d *fakeDaemon, b *drivertest.Bench) {
		card := plugIn(d, b)
		conn := b.Connect(card)
		d.wasReset.Store(true)
		if _, err := conn.Transmit(t.Context(), []byte{0, 1, 2, 3}); !errors.Is(err, errCardReset) || errors.Is(err, drivers.ErrInDoubt) {
			t.Errorf("got %v", err)
		}
		_ = conn.Close(t.Context())
		b.Connect(card)
		b.WantQuiet()
	})
}

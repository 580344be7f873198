package pcsc

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"apdugate/drivers"
)

const (
	// plugEvents is the pseudo-reader that changes when readers come and go.
	plugEvents = `\\?PnP?\Notification`
	// relistEvery bounds a wait, since pcsc-lite before 2.3 can miss a reader
	// that is plugged in between two calls.
	relistEvery = 3 * time.Second
	// settle keeps the loop from spinning while a reader is on its way out.
	settle = 50 * time.Millisecond
)

// watcher follows the readers for the life of one PC/SC context.
type watcher struct {
	driver *Driver
	report func(drivers.Event)
	ready  bool

	lib     library
	line    line
	context contextHandle
	readers map[string]*reader
}

type reader struct {
	state readerState
	card  *card
	// turn is held from Connect until the connection's last call has returned.
	turn chan struct{}
}

// run returns when ctx ends or pcscd fails, always with an error.
func (w *watcher) run(ctx context.Context) (err error) {
	if w.lib, err = w.driver.load(); err != nil {
		return err
	}
	established := false
	defer func() {
		_ = w.line.close(ctx, func() error {
			if established {
				w.lib.release(w.context)
			}
			return nil
		})
	}()
	err = w.line.call(ctx, func() (err error) {
		w.context, err = w.lib.establish()
		established = err == nil
		return err
	})
	for err == nil {
		err = w.scan(ctx)
	}
	if errors.Is(err, errAbandoned) && w.ready {
		go w.lib.cancel(w.context) // if this comes too early, the wait ends by itself
	}
	return err
}

// scan lists the readers and waits for one change.
func (w *watcher) scan(ctx context.Context) error {
	var names []string
	err := w.line.call(ctx, func() (err error) {
		if names, err = w.lib.listReaders(w.context); errors.Is(err, errNoReaders) {
			return nil
		}
		return err
	})
	if err != nil {
		return err
	}
	names = slices.DeleteFunc(names, func(name string) bool { return !w.driver.takes(name) })
	w.keepOnly(names)

	known := []readerState{{name: plugEvents}}
	for _, name := range names {
		if w.readers[name] == nil {
			w.readers[name] = &reader{state: readerState{name: name}, turn: make(chan struct{}, 1)}
			w.report(drivers.Event{Kind: drivers.ReaderAttached, Reader: name})
		}
		known = append(known, w.readers[name].state)
	}
	if len(names) > 0 || w.ready {
		err = w.follow(ctx, known)
	}
	if err == nil && !w.ready {
		w.ready = true
		w.report(drivers.Event{Kind: drivers.Ready})
	}
	return err
}

func (w *watcher) follow(ctx context.Context, known []readerState) error {
	var states []readerState
	err := w.line.call(ctx, func() (err error) {
		states, err = w.lib.awaitChange(w.context, known, relistEvery)
		return err
	})
	switch {
	case errors.Is(err, errTimeout):
		return nil
	case errors.Is(err, errUnknownReader), errors.Is(err, errNoReaders):
		time.Sleep(settle)
		return nil
	case err != nil:
		return err
	}
	for _, state := range states[1:] {
		w.update(w.readers[state.name], state)
		if state.flags&stateUnknown != 0 {
			time.Sleep(settle)
		}
	}
	return nil
}

func (w *watcher) update(r *reader, state readerState) {
	present := state.flags&(statePresent|stateUnknown|stateUnavailable) == statePresent
	// The count reveals a card that was swapped between two looks.
	if !present || state.flags.movements() != r.state.flags.movements() {
		w.removeCard(r)
	}
	r.state = state
	if present && r.card == nil {
		r.card = &card{lib: w.lib, inserted: state, turn: r.turn}
		w.report(drivers.Event{Kind: drivers.CardInserted, Reader: state.name, Card: r.card})
	}
}

func (w *watcher) removeCard(r *reader) {
	if r.card != nil {
		r.card.removed.Store(true)
		r.card = nil
		w.report(drivers.Event{Kind: drivers.CardRemoved, Reader: r.state.name})
	}
}

// keepOnly detaches every reader that is not named.
func (w *watcher) keepOnly(names []string) {
	for _, name := range slices.Sorted(maps.Keys(w.readers)) {
		if !slices.Contains(names, name) {
			w.removeCard(w.readers[name])
			delete(w.readers, name)
			w.report(drivers.Event{Kind: drivers.ReaderDetached, Reader: name})
		}
	}
}

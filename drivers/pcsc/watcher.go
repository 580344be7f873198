package pcsc

import (
	"context"
	"errors"
	"fmt"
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
	// daemonPatience is how long pcscd may take over a call that needs no reader.
	daemonPatience = 20 * time.Second
)

var errDaemonHangs = errors.New("pcscd does not answer")

// watcher follows the readers for the life of one PC/SC context.
type watcher struct {
	driver *Driver
	report func(drivers.Event)
	ready  bool
	// complaint is the last thing said about matches that take no reader.
	complaint string

	lib     library
	line    line
	context contextHandle
	slots   map[string]*slot
}

// run returns when ctx ends or pcscd fails, always with an error.
func (w *watcher) run(ctx context.Context) (err error) {
	if w.lib, err = w.driver.load(); err != nil {
		return err
	}
	established := false
	defer func() {
		ctx, cancel := context.WithTimeout(ctx, daemonPatience)
		defer cancel()
		_ = w.line.close(ctx, func() error {
			if established {
				w.lib.release(w.context)
			}
			return nil
		})
	}()
	err = w.call(ctx, func() (err error) {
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

func (w *watcher) call(ctx context.Context, f func() error) error {
	bounded, cancel := context.WithTimeout(ctx, daemonPatience)
	defer cancel()
	err := w.line.call(bounded, f)
	if errors.Is(err, errAbandoned) && ctx.Err() == nil {
		return errDaemonHangs
	}
	return err
}

// scan lists the readers and waits for one change.
func (w *watcher) scan(ctx context.Context) error {
	var all []string
	err := w.call(ctx, func() (err error) {
		all, err = listReaders(w.lib, w.context)
		return err
	})
	if err != nil {
		return err
	}
	taken := slices.DeleteFunc(slices.Clone(all), func(name string) bool { return !w.driver.takes(name) })
	w.keepOnly(taken)
	if len(taken) > 0 || w.ready {
		err = w.follow(ctx, taken)
	}
	if err != nil {
		return err
	}
	for _, s := range w.slots {
		if s.isCardLost() {
			go s.findLostCard(ctx)
		}
	}
	w.reportFaults()
	w.reportReadiness(all)
	return nil
}

func listReaders(lib library, ctx contextHandle) ([]string, error) {
	names, err := lib.listReaders(ctx)
	if errors.Is(err, errNoReaders) {
		return nil, nil
	}
	return names, err
}

func (w *watcher) follow(ctx context.Context, names []string) error {
	states, err := w.awaitChange(ctx, names)
	switch {
	case errors.Is(err, errUnknownReader), errors.Is(err, errNoReaders), errors.Is(err, errCancelled):
		time.Sleep(settle)
		return nil
	case err != nil && !errors.Is(err, errTimeout): // not every change ends a wait, so its last look counts too
		return err
	}
	for _, state := range states {
		w.update(state)
		if state.flags&stateUnknown != 0 {
			time.Sleep(settle)
		}
	}
	return nil
}

func (w *watcher) awaitChange(ctx context.Context, names []string) ([]readerState, error) {
	known := make([]readerState, len(names))
	timeout := relistEvery
	for i, name := range names {
		known[i] = readerState{name: name}
		if s := w.slots[name]; s != nil {
			known[i] = s.state
			s.locked(func() {
				if s.card != nil && s.blips.absence != nil {
					timeout = blipPause
				}
			})
		}
	}
	// The library times its wait by the wall clock, so one that is set back prolongs it.
	defer time.AfterFunc(daemonPatience/2, func() { w.lib.cancel(w.context) }).Stop()
	var states []readerState
	err := w.call(ctx, func() (err error) {
		states, err = w.lib.awaitChange(w.context, append(known, readerState{name: plugEvents}), timeout)
		if errors.Is(err, errInvalidParameter) {
			// Before 2.5 the library watches as many entries as pcscd has places for readers:
			// 16, unless built otherwise.
			states, err = w.lib.awaitChange(w.context, known, timeout)
		}
		return err
	})
	if err != nil && !errors.Is(err, errTimeout) {
		return nil, err
	}
	return states[:len(names)], err
}

func (w *watcher) update(state readerState) {
	s := w.slots[state.name]
	if s == nil {
		s = w.attach(state)
	}
	left, came := s.observe(state)
	if left != nil {
		w.report(drivers.Event{Kind: drivers.CardRemoved, Reader: s.name})
	}
	if came != nil {
		w.report(drivers.Event{Kind: drivers.CardInserted, Reader: s.name, Card: came})
	}
}

// attach waits for a reader's first state, so that a failure to get one does not have readers come and go.
func (w *watcher) attach(state readerState) *slot {
	s := &slot{name: state.name, lib: w.lib, driver: w.driver, turn: make(chan struct{}, 1)}
	if w.driver.wasLeftInACall(s.name) {
		s.inheritedSince = time.Now()
	}
	if state.flags.isMute() && !w.ready { // for all we know it has long been so
		s.unavailableSince = time.Now().Add(-stuckAfter)
	}
	w.slots[s.name] = s
	w.report(drivers.Event{Kind: drivers.ReaderAttached, Reader: s.name})
	return s
}

// keepOnly detaches every reader that is not named.
func (w *watcher) keepOnly(names []string) {
	for _, name := range slices.Sorted(maps.Keys(w.slots)) {
		if slices.Contains(names, name) {
			continue
		}
		if w.slots[name].empty() {
			w.report(drivers.Event{Kind: drivers.CardRemoved, Reader: name})
		}
		delete(w.slots, name)
		w.report(drivers.Event{Kind: drivers.ReaderDetached, Reader: name})
	}
}

func (w *watcher) reportFaults() {
	var stuck []string
	for _, name := range slices.Sorted(maps.Keys(w.slots)) {
		s := w.slots[name]
		event := drivers.Event{Kind: drivers.ReaderRecovered, Reader: name}
		fault := ""
		if err := s.diagnose(); err != nil {
			stuck = append(stuck, name)
			event.Kind = drivers.ReaderFault
			event.Err = fmt.Errorf("%w; %s", err, w.driver.recovery.advice())
			fault = event.Err.Error()
		}
		if fault != s.fault {
			w.report(event)
		}
		s.fault = fault
	}
	w.driver.recovery.setNeed(need{readers: stuck})
}

func (w *watcher) reportReadiness(all []string) {
	complaint := w.driver.findRenumbered(all)
	switch {
	case w.ready && complaint == w.complaint:
	case complaint == "":
		w.report(drivers.Event{Kind: drivers.Ready})
	default:
		w.report(drivers.Event{Kind: drivers.Fault, Err: errors.New(complaint)})
	}
	w.ready = true
	w.complaint = complaint
}

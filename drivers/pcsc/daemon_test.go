package pcsc

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"apdugate/drivers/sim"
)

// fakeDaemon stands in for pcscd and its readers on fake time. It follows pcsc-lite 1.9.9 and 2.3.3:
// winscard.c for connections, eventhandler.c for cards that come and go, and winscard_clnt.c for waits.
// build/e2e runs the driver against the real pcscd, and build/machine with libccid too.
type fakeDaemon struct {
	mu      sync.Mutex
	changed chan struct{}
	readers map[string]*fakeReader
	handles map[cardHandle]*fakeHandle
	// contexts holds those that are open, with the run of the daemon that each belongs to.
	contexts  map[contextHandle]int
	run, last int
	refusal   error
	// frozen blocks every new look until it is closed.
	frozen chan struct{}
}

const (
	stateMute stateFlags = 0x200

	fakePlaces = 16
	// fakeLatency is how long a reader takes to tell of a card.
	fakeLatency = 20 * time.Millisecond
)

// blip is how a reader reports a card that has lost its power. The zero value is not at all.
type blip struct {
	after, lasts time.Duration
	// onlyIfLeftOff spares a card whose power is back at once.
	onlyIfLeftOff bool
	// unseen is for one that ends before pcscd's next look.
	unseen bool
	// twice has the card come and go once more in between, too quickly to be seen. pcscd 2.3.3 with libccid does that.
	twice bool
}

type fakeReader struct {
	daemon *fakeDaemon
	blip   blip

	card             sim.Card
	present          context.Context
	pull             context.CancelFunc
	cardIsMute       bool
	isMute, isHidden bool
	powered, bounced bool

	// These are what pcscd believes.
	seen      bool
	movements uint16
	flags     stateFlags
	atr       []byte
	isHeld    bool
	idle      *time.Timer
}

type fakeHandle struct {
	reader *fakeReader
	direct bool
	event  error
}

func newFakeDaemon() *fakeDaemon {
	return &fakeDaemon{
		changed: make(chan struct{}), readers: map[string]*fakeReader{},
		handles: map[cardHandle]*fakeHandle{}, contexts: map[contextHandle]int{},
	}
}

// change makes an edit and wakes those who wait.
func (d *fakeDaemon) change(edit func()) {
	d.mu.Lock()
	defer d.mu.Unlock()
	edit()
	d.signal()
}

func (d *fakeDaemon) signal() {
	close(d.changed)
	d.changed = make(chan struct{})
}

func (d *fakeDaemon) plug(name string) *fakeReader {
	r := &fakeReader{daemon: d, flags: stateEmpty}
	d.change(func() { d.readers[name] = r })
	return r
}

// restart ends every call and connection.
func (d *fakeDaemon) restart() {
	d.change(func() {
		d.run++
		clear(d.handles)
		if d.frozen != nil {
			close(d.frozen)
			d.frozen = nil
		}
		for _, r := range d.readers {
			r.isHeld, r.isMute, r.seen = false, false, false
			if r.card != nil {
				r.pull()
				r.present, r.pull = context.WithCancel(context.Background())
			}
			r.look()
		}
	})
}

func (r *fakeReader) insert(card sim.Card) {
	r.daemon.change(func() {
		r.card = card
		r.present, r.pull = context.WithCancel(context.Background())
	})
	r.lookSoon()
}

func (r *fakeReader) remove() {
	r.daemon.change(func() {
		r.pull()
		r.card, r.powered = nil, false
	})
	r.lookSoon()
}

func (r *fakeReader) lookSoon() {
	time.AfterFunc(fakeLatency, func() { r.daemon.change(r.look) })
}

func (r *fakeReader) showsCard() bool { return r.card != nil && !r.isHidden }

// look is one round of pcscd's thread for a reader.
func (r *fakeReader) look() {
	switch {
	case r.isMute:
		r.flags, r.atr = stateUnavailable, nil
	case r.seen && !r.showsCard():
		r.seen, r.flags, r.atr = false, stateEmpty, nil
		r.movements++
		r.tellHandles(errCardRemoved)
	case !r.seen && r.showsCard():
		r.seen = true
		r.movements++
		_ = r.powerOn()
		r.cutPowerWhenIdle()
	}
}

func (r *fakeReader) tellHandles(event error) {
	for _, h := range r.daemon.handles {
		if h.reader == r {
			h.event = event
		}
	}
}

func (r *fakeReader) cutPowerWhenIdle() {
	if r.idle != nil {
		r.idle.Stop()
	}
	r.idle = time.AfterFunc(5*time.Second, func() {
		r.daemon.change(func() {
			if !r.isHeld && r.daemon.isWatched() {
				r.powerOff(true)
			}
		})
	})
}

// isWatched lets the timers die out at the end of a test.
func (d *fakeDaemon) isWatched() bool { return len(d.contexts) > 0 }

// powerOn does nothing to a card that has power, like a contactless reader's warm reset at its worst.
func (r *fakeReader) powerOn() error {
	switch {
	case !r.showsCard():
		r.flags, r.atr = stateEmpty, nil
		return errNoCard
	case r.cardIsMute || r.isMute:
		r.flags, r.atr = statePresent|stateMute, nil
		return errUnresponsive
	}
	r.powered, r.flags, r.atr = true, statePresent, r.card.ATR()
	return nil
}

func (r *fakeReader) powerOff(leftOff bool) {
	if r.bounced { // the reader says once that it is empty, and not to pcscd's thread
		r.bounced = false
		r.flags, r.atr = stateEmpty, nil
	}
	if !r.powered || !r.showsCard() {
		return
	}
	r.powered = false
	r.card.Reset()
	if r.blip.lasts == 0 || r.blip.onlyIfLeftOff && !leftOff {
		return
	}
	hide := func(hidden bool) func() {
		return func() {
			r.isHidden = hidden
			r.powered = r.powered && !hidden
			if !r.blip.unseen {
				r.lookSoon()
			}
		}
	}
	if r.blip.twice {
		time.AfterFunc(r.blip.lasts, func() { r.daemon.change(func() { r.movements += 2 }) })
	}
	if r.blip.after == 0 {
		hide(true)()
	} else {
		time.AfterFunc(r.blip.after, func() { r.daemon.change(hide(true)) })
	}
	time.AfterFunc(r.blip.after+r.blip.lasts, func() { r.daemon.change(hide(false)) })
}

func (r *fakeReader) state(name string) readerState {
	flags := r.flags
	if flags != stateUnavailable {
		flags |= stateFlags(r.movements) << 16
	}
	if r.isHeld {
		flags |= stateExclusive
	}
	return readerState{name, flags, r.atr}
}

func (d *fakeDaemon) check(ctx contextHandle) error {
	if frozen := d.frozen; frozen != nil {
		d.mu.Unlock()
		<-frozen
		d.mu.Lock()
	}
	if d.contexts[ctx] != d.run {
		return errNoService
	}
	return d.refusal
}

func (d *fakeDaemon) establish() (contextHandle, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.refusal != nil {
		return 0, d.refusal
	}
	d.last++
	d.contexts[contextHandle(d.last)] = d.run
	return contextHandle(d.last), nil
}

func (d *fakeDaemon) release(ctx contextHandle) { d.change(func() { delete(d.contexts, ctx) }) }

func (d *fakeDaemon) cancel(contextHandle) { d.change(func() {}) }

func (d *fakeDaemon) listReaders(ctx contextHandle) ([]string, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if err := d.check(ctx); err != nil {
		return nil, err
	}
	if len(d.readers) == 0 {
		return nil, errNoReaders
	}
	return slices.Sorted(maps.Keys(d.readers)), nil
}

func (d *fakeDaemon) look(ctx contextHandle, known []readerState) (now []readerState, changed chan struct{}, err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if err := d.check(ctx); err != nil {
		return nil, nil, err
	}
	for _, state := range known {
		switch r := d.readers[state.name]; {
		case state.name == plugEvents:
			now = append(now, state)
		case r == nil:
			return nil, nil, errUnknownReader
		default:
			now = append(now, r.state(state.name))
		}
	}
	return now, d.changed, nil
}

func (d *fakeDaemon) awaitChange(ctx contextHandle, known []readerState, timeout time.Duration) ([]readerState, error) {
	if len(known) > fakePlaces {
		return nil, errInvalidParameter
	}
	now, changed, err := d.look(ctx, known)
	if err == nil && slices.EqualFunc(now, known, func(a, b readerState) bool { return a.flags == b.flags }) {
		select {
		case <-changed:
			now, _, err = d.look(ctx, known)
		case <-time.After(timeout):
			err = errTimeout
		}
	}
	return now, err
}

func (d *fakeDaemon) connect(_ contextHandle, name string, share shareMode) (cardHandle, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	r := d.readers[name]
	switch {
	case r.isHeld:
		return 0, errSharingViolation
	case share == shareDirect:
	case r.flags&statePresent == 0:
		return 0, errNoCard
	case !r.powered && (r.cardIsMute || r.isMute || !r.showsCard()):
		return 0, errUnpowered
	case !r.powered:
		_ = r.powerOn()
	}
	r.isHeld = share == shareExclusive
	d.last++
	d.handles[cardHandle(d.last)] = &fakeHandle{reader: r, direct: share == shareDirect}
	return cardHandle(d.last), nil
}

func (d *fakeDaemon) reconnect(card cardHandle, how disposition) (protocol, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	h := d.handles[card]
	if h == nil {
		return 0, errNoService
	}
	if how == unpowerCard {
		h.reader.powerOff(false)
	}
	err := h.reader.powerOn()
	if err == nil {
		h.event = nil
	}
	return protocolT1, err
}

func (*fakeDaemon) beginTransaction(cardHandle) error { return nil }

func (d *fakeDaemon) disconnect(card cardHandle, how disposition) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	h := d.handles[card]
	if h == nil {
		return errNoService
	}
	delete(d.handles, card)
	if how == unpowerCard {
		h.reader.powerOff(true)
	}
	h.reader.isHeld = h.reader.isHeld && h.direct
	if !h.reader.blip.unseen {
		h.reader.lookSoon()
	}
	d.signal()
	return nil
}

func (d *fakeDaemon) transmit(card cardHandle, _ protocol, command, buffer []byte) (int, error) {
	chip, present, err := d.cardBehind(card)
	if err != nil {
		return 0, err
	}
	response := chip.Process(present, command)
	if response == nil {
		<-present.Done()
	}
	if present.Err() != nil {
		return 0, errNotTransacted
	}
	return copy(buffer, response), nil
}

func (d *fakeDaemon) cardBehind(card cardHandle) (sim.Card, context.Context, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	switch h := d.handles[card]; {
	case h == nil:
		return nil, nil, errNoService
	case h.event != nil:
		return nil, nil, h.event
	case !h.reader.powered:
		return nil, nil, errNotTransacted
	default:
		return h.reader.card, h.reader.present, nil
	}
}

package pcsc

import (
	"errors"
	"fmt"
	"sync"
	"time"

	"apdugate/drivers"
)

// stuckAfter is how long a reader may keep pcscd waiting once nobody else waits for it.
const stuckAfter = 5 * time.Second

var (
	errStuck      = fmt.Errorf("%w in a command that it does not finish", drivers.ErrStuck)
	errMuteReader = fmt.Errorf("%w and does not answer pcscd", drivers.ErrStuck)
)

// slot is one of pcscd's readers, as its watcher and its connections share it.
type slot struct {
	name   string
	lib    library
	driver *Driver
	// turn is held from Connect until the connection's last call has returned.
	turn chan struct{}

	// These are the watcher's alone.
	state     readerState
	fault     string
	lostSince time.Time
	looksLeft int

	mu    sync.Mutex
	card  *card
	blips blips
	// Each of these is zero while the reader is not in that state.
	closingSince     time.Time
	unavailableSince time.Time
	// inheritedSince is for a reader that pcscd still keeps for an earlier run of ours.
	inheritedSince time.Time
}

// observe takes in what pcscd says, and returns which card has left and which has come.
func (s *slot) observe(state readerState) (left, came *card) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.observeHealth(state.flags)
	if s.card != nil && !s.blips.stays(s.card, state) {
		s.card.removed = true
		left = s.card
		s.card = nil
	}
	s.observeLoss(state, left)
	s.state = state
	s.blips.learn(state)
	if s.card == nil && state.flags.holdsCard() {
		s.card = &card{slot: s, movements: state.flags.movements()}
		came = s.card
	}
	if s.card != nil && !s.blips.awaits(s.card) {
		s.card.noteATR(state.atr)
	}
	return left, came
}

func (s *slot) observeHealth(flags stateFlags) {
	switch {
	case !flags.isMute():
		s.unavailableSince = time.Time{}
	case s.unavailableSince.IsZero():
		s.unavailableSince = time.Now()
	}
	if flags&stateExclusive == 0 { // as that connection was
		s.endInheritedHang()
	}
}

func (s *slot) endInheritedHang() {
	if !s.inheritedSince.IsZero() {
		s.inheritedSince = time.Time{}
		s.driver.forgetCall(s.name)
	}
}

// empty ends the insertion, and returns whether there was one.
func (s *slot) empty() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.card == nil {
		return false
	}
	s.card.removed = true
	s.card = nil
	return true
}

// diagnose returns why the reader does not work, or nil.
func (s *slot) diagnose() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	overdue := func(since time.Time) bool { return !since.IsZero() && time.Since(since) >= stuckAfter }
	switch {
	case overdue(s.closingSince), overdue(s.inheritedSince):
		return errStuck
	case overdue(s.unavailableSince):
		return errMuteReader
	}
	return nil
}

// locked runs a step that reads or changes what the mutex guards.
func (s *slot) locked(step func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	step()
}

// isAway reports whether an error is one that a card causes while its reader looks for it anew.
func isAway(err error) bool {
	return errors.Is(err, errNoCard) || errors.Is(err, errCardRemoved) ||
		errors.Is(err, errUnpowered) || errors.Is(err, errUnresponsive)
}

package pcsc

import (
	"context"
	"time"
)

// lostAfter is well past the next look of pcscd's own thread, which would count a true removal.
const lostAfter = time.Second

const maxLooksForLostCard = 3

// isCardLost reports, a few times at most, that pcscd calls the reader empty and has counted no removal.
//
// That follows a card that bounces in its slot during a session. The reader says
// "no card" just once, to our disconnection, so pcscd's thread sees the card neither go nor come.
func (s *slot) isCardLost() bool {
	if s.looksLeft == 0 || time.Since(s.lostSince) < lostAfter || s.state.flags.isHeld() {
		return false
	}
	s.looksLeft--
	s.lostSince = time.Now()
	return true
}

func (s *slot) observeLoss(state readerState, left *card) {
	switch {
	case state.flags&stateEmpty == 0 || left == nil && state.flags.movements() != s.state.flags.movements():
		s.looksLeft = 0
	case left != nil && state.flags.movements() == left.movements:
		s.looksLeft = maxLooksForLostCard
		s.lostSince = time.Now()
	}
}

// findLostCard has pcscd reset whatever is in the reader, after which it knows of it again.
func (s *slot) findLostCard(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, daemonPatience)
	defer cancel()
	c, err := (&card{slot: s}).takeTurn(ctx)
	if err != nil {
		return
	}
	defer c.Close(ctx)
	_ = c.line.call(ctx, func() error { // it fails if the reader is empty after all
		if err := c.establish(); err != nil {
			return err
		}
		handle, err := c.lib.connect(c.context, s.name, shareDirect)
		if err != nil {
			return err
		}
		c.handle = handle
		c.hasHandle = true
		_, err = c.lib.reconnect(handle, resetCard)
		return err
	})
}

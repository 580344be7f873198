package pcsc

import (
	"context"
	"errors"
	"time"

	"apdugate/drivers/internal/sleep"
)

const (
	// Other programs often look at a new card for a moment, so a busy card gets a few tries.
	busyTries = 5
	busyPause = 100 * time.Millisecond
	// blipPause is the pause between looks for a card that may come back.
	blipPause = 50 * time.Millisecond
)

// open takes the card, and leaves it as its power has just come on. A warm reset
// would not do: what it clears on a contactless reader is up to the firmware.
func (c *conn) open(ctx context.Context) error {
	if err := c.reserve(ctx); err != nil {
		return err
	}
	if err := c.cyclePower(ctx); err != nil {
		return err
	}
	// Should we crash, pcscd resets the card only if we held a transaction.
	return c.line.call(ctx, func() error { return c.lib.beginTransaction(c.handle) })
}

func (c *conn) reserve(ctx context.Context) error {
	c.awaitDueBlip(ctx) // of the last connection's end, so that it is not taken for the next cut's
	err := c.line.call(ctx, c.takeHandle)
	for try := 1; try < busyTries && errors.Is(err, errSharingViolation); try++ {
		sleep.For(ctx, busyPause)
		err = c.line.call(ctx, c.takeHandle)
	}
	err = c.outlastBlip(ctx, err, c.takeHandle)
	if errors.Is(err, errUnpowered) {
		_ = c.line.call(ctx, c.haveReaderChecked) // it changes nothing about this error
	}
	return err
}

func (c *conn) establish() (err error) {
	if !c.hasContext {
		c.context, err = c.lib.establish()
		c.hasContext = err == nil
	}
	return err
}

func (c *conn) takeHandle() error {
	if err := c.establish(); err != nil {
		return err
	}
	flags, err := c.checkInsertion()
	if err != nil {
		return err
	}
	if flags.isHeld() { // SCardConnect would wait without limit for another program's transaction
		return errSharingViolation
	}
	c.handle, err = c.lib.connect(c.context, c.slot.name, shareExclusive)
	if err != nil {
		return err
	}
	c.hasHandle = true
	c.slot.locked(c.slot.endInheritedHang)
	c.mark = c.slot.driver.calls.open(c.slot.name)
	return nil
}

// haveReaderChecked tells a mute reader from a mute card, which fail alike. Left alone,
// pcscd asks a USB reader for its state every 10 minutes, but it does so after each disconnection.
func (c *conn) haveReaderChecked() error {
	handle, err := c.lib.connect(c.context, c.slot.name, shareDirect)
	if err != nil {
		return err
	}
	return c.lib.disconnect(handle, leaveCard)
}

// checkInsertion makes sure that the reader still holds this very card. From
// one reset to the next, pcscd does that for us.
func (c *conn) checkInsertion() (stateFlags, error) {
	states, err := c.lib.awaitChange(c.context, []readerState{{name: c.slot.name}}, 0)
	if err != nil {
		return 0, err
	}
	state := states[0]
	c.slot.mu.Lock()
	defer c.slot.mu.Unlock()
	if state.flags.isMute() {
		return 0, errReaderUnavailable
	}
	if c.card.removed || state.flags.movements() != c.card.movements {
		return 0, errCardRemoved
	}
	c.card.noteATR(state.atr)
	return state.flags, nil
}

// Reset implements [drivers.Resetter].
func (c *conn) Reset(ctx context.Context, cold bool) (atr []byte, err error) {
	if cold {
		err = c.cyclePower(ctx)
	} else {
		err = c.line.call(ctx, c.resetWarm)
	}
	if err != nil {
		return nil, err
	}
	return c.card.Info().ATR, nil
}

func (c *conn) cyclePower(ctx context.Context) error {
	// A removal that pcscd has seen before the cut is none of the cut's doing.
	err := c.line.call(ctx, c.wantSameCard)
	if err = c.outlastBlip(ctx, err, c.wantSameCard); err != nil {
		return err
	}
	c.slot.locked(func() { c.slot.blips.beginReset(c.card) })
	defer c.slot.locked(func() { c.slot.blips.endReset(c.card) })
	err = c.line.call(ctx, func() error { return c.reconnect(unpowerCard) })
	c.slot.locked(func() { c.slot.blips.cut = time.Now() }) // the reset may have taken its time
	if err == nil && c.awaitDueBlip(ctx) {
		err = errCardRemoved
	}
	// The power has been off, and the handle has kept others out. A warm reset now powers the card up.
	return c.outlastBlip(ctx, err, c.resetWarm)
}

func (c *conn) wantSameCard() error {
	_, err := c.checkInsertion()
	return err
}

func (c *conn) resetWarm() error {
	if err := c.wantSameCard(); err != nil {
		return err
	}
	return c.reconnect(resetCard)
}

func (c *conn) reconnect(how disposition) (err error) {
	c.mark.begin()
	defer c.mark.end()
	c.protocol, err = c.lib.reconnect(c.handle, how)
	if err != nil {
		return err
	}
	return c.wantSameCard() // a reset makes pcscd forget that the card was removed
}

// awaitDueBlip keeps a blip that comes late out of the session. It reports whether one has begun.
func (c *conn) awaitDueBlip(ctx context.Context) bool {
	for ; ; sleep.For(ctx, blipPause) {
		var isDue, hasBegun bool
		c.slot.locked(func() {
			isDue = c.slot.blips.isDue(c.card)
			hasBegun = !c.slot.blips.unanswered
		})
		if !isDue || ctx.Err() != nil {
			return hasBegun
		}
	}
}

// outlastBlip repeats a step that has failed with err, for as long as a blip may be the cause.
func (c *conn) outlastBlip(ctx context.Context, err error, step func() error) error {
	deadline := time.Now().Add(longestBlip)
	for isAway(err) && c.mayComeBack() && time.Now().Before(deadline) {
		sleep.For(ctx, blipPause)
		err = c.line.call(ctx, step)
	}
	return err
}

func (c *conn) mayComeBack() bool {
	c.slot.mu.Lock()
	defer c.slot.mu.Unlock()
	return !c.card.removed && (c.slot.blips.mayStart() || c.slot.blips.awaits(c.card))
}

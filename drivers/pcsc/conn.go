package pcsc

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"apdugate/drivers"
	"apdugate/drivers/internal/t0"
	"apdugate/scenario/apdu"
)

// conn has a PC/SC context of its own, since calls on one context share a mutex.
type conn struct {
	card   *card
	slot   *slot
	lib    library
	line   line
	closed bool

	context               contextHandle
	handle                cardHandle
	protocol              protocol
	hasContext, hasHandle bool
	mark                  callMark
	// answered is set while the card has answered the last command.
	answered bool

	// hangMu orders the caller's note of a hang and the clean-up, which may already have run.
	hangMu               sync.Mutex
	hangNoted, cleanedUp bool
}

func (c *conn) Transmit(ctx context.Context, command []byte) ([]byte, error) {
	if len(command) == 0 || c.closed {
		return nil, errors.New("the command is empty or the connection is closed")
	}
	if c.protocol == protocolT0 {
		return t0.Transmit(func(tpdu []byte) ([]byte, error) { return c.exchange(ctx, tpdu) }, command)
	}
	return c.exchange(ctx, command)
}

// A smaller buffer would lose the answer to a command that has already run.
var responseBuffers = sync.Pool{New: func() any { return new([maxResponseSize]byte) }}

func (c *conn) exchange(ctx context.Context, command []byte) ([]byte, error) {
	var response []byte
	command = bytes.Clone(command) // the call may outlive the caller's interest in it
	err := c.line.call(ctx, func() error {
		buffer := responseBuffers.Get().(*[maxResponseSize]byte)
		defer responseBuffers.Put(buffer)
		c.mark.begin()
		defer c.mark.end()
		n, err := c.lib.transmit(c.handle, c.protocol, command, buffer[:])
		defer clear(buffer[:n])
		switch {
		case errors.Is(err, errCardReset), errors.Is(err, errInvalidHandle):
			return err // pcscd says so before it sends anything
		case errors.Is(err, errNotTransacted): // also libccid's code for a command that is longer than the reader takes
			return fmt.Errorf("%w%s: %w", err, lengthHint(command), drivers.ErrInDoubt)
		case err != nil:
			return fmt.Errorf("%w: %w", err, drivers.ErrInDoubt)
		case n < 2:
			return fmt.Errorf("the reader returned %d bytes and no status word%s: %w",
				n, lengthHint(command), drivers.ErrInDoubt)
		}
		response = bytes.Clone(buffer[:n])
		return nil
	})
	c.answered = err == nil
	switch {
	case errors.Is(err, errAbandoned):
		return nil, fmt.Errorf("%w: %w", err, drivers.ErrInDoubt)
	case err != nil:
		return nil, err
	}
	return response, nil
}

func lengthHint(command []byte) string {
	if apdu.IsExtended(command) {
		return "; it may lack extended length"
	}
	return ""
}

func (c *conn) noteHang() {
	c.hangMu.Lock()
	defer c.hangMu.Unlock()
	if !c.hangNoted && !c.cleanedUp {
		c.hangNoted = true
		c.slot.driver.hangs.note(c.slot.name)
	}
}

func (c *conn) forgetHang() {
	c.hangMu.Lock()
	defer c.hangMu.Unlock()
	c.cleanedUp = true
	if c.hangNoted {
		c.slot.driver.hangs.forget(c.slot.name)
	}
}

func (c *conn) Close(ctx context.Context) error {
	if c.closed {
		return nil
	}
	c.closed = true
	defer c.slot.driver.recovery.dismiss()
	c.slot.locked(func() { c.slot.closingSince = time.Now() })
	err := c.line.close(ctx, c.cleanUp)
	if err == nil && c.answered {
		c.slot.driver.recovery.noteWorking(c.slot.name)
	}
	return err
}

func (c *conn) cleanUp() (err error) {
	if c.hasHandle {
		c.slot.locked(func() { c.slot.blips.cutPower(c.card) })
		err = c.lib.disconnect(c.handle, unpowerCard)
	}
	if c.hasContext {
		c.lib.release(c.context)
	}
	c.slot.locked(func() {
		c.slot.closingSince = time.Time{}
		if c.hasHandle && c.slot.blips.unanswered { // the cut may have taken its time
			c.slot.blips.cut = time.Now()
		}
	})
	c.mark.remove()
	c.forgetHang()
	<-c.slot.turn
	return err
}

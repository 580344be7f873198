package pcsc

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"apdugate/drivers"
	"apdugate/drivers/internal/t0"
)

// Other programs often look at a new card for a moment, so a busy card gets a few tries.
const (
	busyTries = 5
	busyPause = 100 * time.Millisecond
)

// card is one insertion.
type card struct {
	lib      library
	inserted readerState
	turn     chan struct{}
	removed  atomic.Bool
}

func (c *card) Info() drivers.CardInfo {
	info := drivers.CardInfo{ATR: c.inserted.atr}
	// PC/SC part 3 §3.1.3.2.3 gives every contactless card an ATR that starts 3B 8n 80 01.
	if atr := info.ATR; len(atr) >= 4 && atr[0] == 0x3B && atr[1]&0xF0 == 0x80 && atr[2] == 0x80 && atr[3] == 0x01 {
		info.Technology = drivers.AnyContactless
	}
	return info
}

func (c *card) Connect(ctx context.Context) (drivers.Conn, error) {
	select {
	case c.turn <- struct{}{}:
	case <-ctx.Done():
		return nil, fmt.Errorf("the reader is still busy with an earlier call: %w", ctx.Err())
	}
	conn := &conn{card: c}
	err := conn.line.call(ctx, conn.open)
	for try := 1; try < busyTries && errors.Is(err, drivers.ErrBusy); try++ {
		time.Sleep(busyPause)
		err = conn.line.call(ctx, conn.open)
	}
	if err != nil {
		_ = conn.Close(ctx) // the first error is the cause
		return nil, err
	}
	return conn, nil
}

// conn has a PC/SC context of its own, since calls on one context share a mutex.
type conn struct {
	*card
	line   line
	closed bool

	context               contextHandle
	handle                cardHandle
	protocol              protocol
	hasContext, hasHandle bool
}

func (c *conn) open() (err error) {
	if !c.hasContext {
		if c.context, err = c.lib.establish(); err != nil {
			return err
		}
		c.hasContext = true
	}
	// SCardConnect would wait without limit for another program's transaction.
	flags, err := c.checkInsertion()
	if err != nil {
		return err
	}
	if flags&(stateInUse|stateExclusive) != 0 {
		return errSharingViolation
	}
	if !c.hasHandle {
		if c.handle, err = c.lib.connectExclusive(c.context, c.inserted.name); err != nil {
			return err
		}
		c.hasHandle = true
	}
	if _, err = c.checkInsertion(); err != nil {
		return err
	}
	if c.protocol, err = c.lib.reset(c.handle, false); err != nil {
		return err
	}
	// Should we crash, pcscd resets the card only if we held a transaction.
	return c.lib.beginTransaction(c.handle)
}

// checkInsertion makes sure that the reader still holds this very card. Once we
// are connected, pcscd does that for us.
func (c *conn) checkInsertion() (stateFlags, error) {
	states, err := c.lib.awaitChange(c.context, []readerState{{name: c.inserted.name}}, 0)
	if err != nil {
		return 0, err
	}
	if c.removed.Load() || states[0].flags.movements() != c.inserted.flags.movements() {
		return 0, errCardRemoved
	}
	return states[0].flags, nil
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
		n, err := c.lib.transmit(c.handle, c.protocol, command, buffer[:])
		defer clear(buffer[:n])
		switch {
		case errors.Is(err, errCardReset), errors.Is(err, errInvalidHandle):
			return err // pcscd says so before it sends anything
		case err != nil:
			return fmt.Errorf("%w: %w", err, drivers.ErrInDoubt)
		case n < 2:
			return fmt.Errorf("the reader returned %d bytes and no status word: %w", n, drivers.ErrInDoubt)
		}
		response = bytes.Clone(buffer[:n])
		return nil
	})
	switch {
	case errors.Is(err, errAbandoned):
		return nil, fmt.Errorf("%w: %w", err, drivers.ErrInDoubt)
	case err != nil:
		return nil, err
	}
	return response, nil
}

// Reset implements [drivers.Resetter].
func (c *conn) Reset(ctx context.Context, cold bool) ([]byte, error) {
	var states []readerState
	err := c.line.call(ctx, func() (err error) {
		if c.protocol, err = c.lib.reset(c.handle, cold); err == nil {
			states, err = c.lib.awaitChange(c.context, []readerState{{name: c.inserted.name}}, 0)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return states[0].atr, nil
}

func (c *conn) Close(ctx context.Context) error {
	if c.closed {
		return nil
	}
	c.closed = true
	return c.line.close(ctx, func() (err error) {
		defer func() { <-c.turn }()
		if c.hasHandle {
			err = c.lib.resetAndDisconnect(c.handle)
		}
		if c.hasContext {
			c.lib.release(c.context)
		}
		return err
	})
}

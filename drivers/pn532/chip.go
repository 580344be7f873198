package pn532

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"
)

// Command codes (NXP UM0701-02 §7).
const (
	diagnose            = 0x00
	getFirmwareVersion  = 0x02
	setParameters       = 0x12
	samConfiguration    = 0x14
	rfConfiguration     = 0x32
	inDataExchange      = 0x40
	inCommunicateThru   = 0x42
	inListPassiveTarget = 0x4A
)

const (
	// ackPatience is generous: the chip needs 15 ms, but a USB adapter may add a lot.
	ackPatience = 500 * time.Millisecond
	// chipPatience bounds a command that does not wait for a card's computation.
	chipPatience = 2 * time.Second
	// listenStep is how soon a wait notices that its context has ended.
	listenStep = 20 * time.Millisecond
	// abortTime is what the chip needs to drop a command.
	abortTime = 10 * time.Millisecond

	tries = 3
	// maxMishaps bounds the damaged frames and bus errors that one command rides out.
	maxMishaps = 8
	// smallReply keeps reads short on I2C. A longer reply is asked for again in full.
	smallReply = 64
)

var (
	errSilent  = errors.New("the chip does not answer")
	errGarbled = errors.New("the chip's answers are garbled")
	errRefused = errors.New("the chip refused a command as malformed")
)

// chip runs commands: the frame, the chip's ACK, then its reply.
type chip struct {
	bus bus
	// inStep is set while no command is running and no reply can be waiting.
	inStep bool
}

// ask runs a command that does no harm when repeated.
func (c *chip) ask(ctx context.Context, command ...byte) (reply []byte, err error) {
	for range tries {
		if err = c.getInStep(ctx); err == nil {
			reply, err = c.call(ctx, command, smallReply, chipPatience)
		}
		if err == nil || ctx.Err() != nil {
			break
		}
	}
	return reply, err
}

// getInStep drops whatever the chip was doing, and then has it echo a fresh
// number, so that no older reply can be taken for a newer one.
func (c *chip) getInStep(ctx context.Context) error {
	if c.inStep {
		return nil
	}
	c.abort()
	echo := binary.BigEndian.AppendUint32([]byte{diagnose, 0x00}, rand.Uint32()) //nolint:gosec // no secret
	reply, err := c.call(ctx, echo, smallReply, chipPatience)
	if err == nil && !bytes.Equal(reply, echo[1:]) {
		c.inStep, err = false, errGarbled
	}
	return err
}

// abort ends a running command and throws away what is waiting. If the bus is
// broken, the next command will say so.
func (c *chip) abort() {
	_ = c.bus.write(ack)
	time.Sleep(abortTime)
	for range maxMishaps {
		if stale, _ := c.bus.read(0, maxFrameSize); stale == nil {
			return
		}
	}
}

// call sends a command exactly once, and returns its reply without the code.
func (c *chip) call(ctx context.Context, command []byte, replySize int, patience time.Duration) ([]byte, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	c.inStep = false
	w := &wait{bus: c.bus, code: command[0] + 1, replySize: replySize}
	// A write that failed may have arrived all the same, so listen in any case.
	w.cause = c.bus.write(encodeFrame(command))
	for began := time.Now(); ; {
		late := time.Since(began) > patience || !w.heard && time.Since(began) > ackPatience
		reply, err := w.listen()
		switch {
		case reply != nil:
			c.inStep = true
			return reply[1:], nil
		case err != nil:
			return nil, err
		case ctx.Err() != nil:
			return nil, ctx.Err()
		case late && w.cause != nil:
			return nil, fmt.Errorf("%w (%w)", errSilent, w.cause)
		case late:
			return nil, errSilent
		}
	}
}

// wait is the state between a command and its reply.
type wait struct {
	bus       bus
	code      byte
	replySize int

	heard   bool // anything at all, which may have been the ACK
	lost    bool // a frame was waiting, and reading it failed
	mishaps int
	cause   error // the last bus error
}

// listen takes what comes next. It returns the reply, from its code on, if that was it.
//
// A NACK has the chip repeat its last reply, which while a command runs is the
// previous command's. So it is sent only where the reply has clearly come.
func (w *wait) listen() ([]byte, error) {
	size, wasLost := w.replySize, w.lost
	if !w.heard {
		size = ackSize
	}
	data, err := w.bus.read(listenStep, size)
	if w.lost = errors.Is(err, errFrameLost); err != nil {
		w.cause = err
		time.Sleep(listenStep)
		return nil, w.countMishap()
	}
	if data == nil && !wasLost {
		return nil, nil
	}
	kind, reply := decodeFrame(data)
	afterACK := w.heard
	w.heard = true
	switch {
	case kind == ackFrame:
	case kind == replyFrame && reply[0] == w.code:
		return reply, nil
	case kind == syntaxError:
		return nil, errRefused
	case kind == damagedReply, data == nil && afterACK, kind == noise && bytes.Contains(data, []byte{fromChip, w.code}):
		w.replySize, w.cause = maxFrameSize, w.bus.write(nack)
	}
	return nil, w.countMishap()
}

func (w *wait) countMishap() error {
	switch w.mishaps++; {
	case w.mishaps <= maxMishaps:
		return nil
	case w.cause != nil:
		return w.cause
	}
	return errGarbled
}

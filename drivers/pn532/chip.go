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
	// ackPatience is generous: the chip needs 15 ms, but a reply may still follow a lost ACK.
	ackPatience = 2 * time.Second
	// chipPatience bounds a command that does not wait for a card. A second try still fits into swapTime.
	chipPatience = 400 * time.Millisecond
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
func (c *chip) ask(ctx context.Context, command ...byte) ([]byte, error) {
	return c.askFor(ctx, command, smallReply, chipPatience)
}

func (c *chip) askFor(
	ctx context.Context, command []byte, replySize int, patience time.Duration,
) (reply []byte, err error) {
	for range tries {
		if err = c.getInStep(ctx); err == nil {
			reply, err = c.call(ctx, command, replySize, patience)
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
		c.inStep = false
		err = errGarbled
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
			c.inStep = !w.askedAgain // a second copy may be on its way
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

	heard      bool // anything at all, which may have been the ACK
	acked      bool
	askedAgain bool
	lost       bool // a frame was waiting, and reading it failed
	mishaps    int
	cause      error // the last bus error
}

// listen takes what comes next. It returns the reply, from its code on, if that was it.
//
// A NACK has the chip repeat its last reply, which while a command runs is the
// previous command's. So it is sent only where the reply has clearly come.
func (w *wait) listen() ([]byte, error) {
	size := w.replySize
	wasLost := w.lost
	if !w.heard && !wasLost {
		size = ackSize
	}
	data, err := w.bus.read(listenStep, size)
	w.lost = errors.Is(err, errFrameLost)
	if err != nil {
		w.cause = err
		time.Sleep(listenStep)
		return nil, w.countMishap()
	}
	if data == nil && !wasLost {
		return nil, nil
	}
	w.heard = true
	switch kind, body := decodeFrame(data); {
	case kind == ackFrame:
		w.acked = true
	case kind == replyFrame && body[0] == w.code:
		return body, nil
	case kind == syntaxError:
		return nil, errRefused
	case data == nil && w.acked, kind != replyFrame && w.isRemainsOfReply(data, body):
		w.replySize = maxFrameSize
		w.askedAgain = true
		w.cause = w.bus.write(nack)
	}
	return nil, w.countMishap()
}

// isRemainsOfReply wants two signs, which no damaged ACK has: a good length with
// the direction or the code after it, or else those two together.
func (w *wait) isRemainsOfReply(data, body []byte) bool {
	return len(body) > 0 && body[0] == fromChip || len(body) > 1 && body[1] == w.code ||
		bytes.Contains(data, []byte{fromChip, w.code})
}

func (w *wait) countMishap() error {
	w.mishaps++
	switch {
	case w.mishaps <= maxMishaps:
		return nil
	case w.cause != nil:
		return w.cause
	}
	return errGarbled
}

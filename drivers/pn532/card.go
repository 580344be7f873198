package pn532

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"apdugate/drivers"
	"apdugate/scenario/apdu"
)

// card is one stay of a card in the field.
type card struct {
	driver   *Driver
	watching context.Context
	info     drivers.CardInfo

	// These belong to whoever holds the driver's turn.
	target *target
	seen   time.Time // when the card last showed that it is there
	// unsettled is set while the card's state is unknown. Only a reset clears it.
	unsettled bool
	holder    *conn
}

func (c *card) Info() drivers.CardInfo { return c.info }

// withTurn runs work if this card is still the one in the field.
func (c *card) withTurn(ctx context.Context, work func(context.Context) error) error {
	if err := c.driver.take(ctx); err != nil {
		return err
	}
	defer c.driver.release()
	if c.driver.card != c {
		return drivers.ErrRemoved
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(c.watching, cancel)()
	return work(ctx)
}

// reset first makes sure that the card is still there, since a random UID
// cannot show afterwards that it is the same one.
func (c *card) reset(ctx context.Context) (err error) {
	d := c.driver
	if c.target.answersProbes() && !c.unsettled {
		err = d.checkPresence(ctx)
	}
	if err == nil && d.card == c {
		err = d.resetCard(ctx)
	}
	if err == nil && d.card != c {
		return drivers.ErrRemoved
	}
	return err
}

func (c *card) Connect(ctx context.Context) (drivers.Conn, error) {
	conn := &conn{card: c}
	err := c.withTurn(ctx, func(ctx context.Context) error {
		if c.holder != nil && !c.holder.closed.Load() {
			return drivers.ErrBusy
		}
		err := c.reset(ctx)
		if err == nil {
			c.holder = conn
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return conn, nil
}

type conn struct {
	*card
	closed  atomic.Bool
	failure error
}

func (c *conn) Transmit(ctx context.Context, command []byte) (response []byte, err error) {
	if errors.Is(c.failure, drivers.ErrRemoved) {
		return nil, drivers.ErrRemoved
	}
	if len(command) == 0 || c.closed.Load() || c.failure != nil {
		return nil, errors.New("the command is empty, or the connection is closed or has failed")
	}
	err = c.withTurn(ctx, func(ctx context.Context) (err error) {
		if c.target.technology == drivers.TypeF && bytes.HasPrefix(command, drivers.FrameHeader[:]) {
			response, err = c.exchangeFrame(ctx, command)
			return err
		}
		response = c.target.answerForCard(command)
		if response == nil {
			response, err = c.exchange(ctx, command)
		}
		return err
	})
	c.failure = err
	return response, err
}

func (c *conn) exchange(ctx context.Context, command []byte) ([]byte, error) {
	response, err := c.driver.radio.exchange(ctx, c.target, command)
	_, radioFailed := errors.AsType[radioError](err)
	switch {
	case radioFailed:
		c.unsettled = c.target.ignoresNAK // then only a reset shows whether it is there
		if c.driver.checkPresence(ctx) == nil && c.driver.card != c.card {
			err = fmt.Errorf("%w: %w", drivers.ErrRemoved, err)
		}
	case err == nil:
		c.seen = time.Now()
	}
	if err == nil && len(response) < 2 {
		err = fmt.Errorf("the card sent no status word: %w", drivers.ErrInDoubt)
	}
	if err != nil {
		c.unsettled = true
		return nil, err
	}
	return response, nil
}

// exchangeFrame is [drivers.FrameHeader]. Silence is no failure, since that is how such a card refuses.
func (c *conn) exchangeFrame(ctx context.Context, raw []byte) ([]byte, error) {
	command, err := apdu.Parse(raw)
	if err != nil || len(command.Data) == 0 || int(command.Data[0]) != len(command.Data) {
		return apdu.NewResponse(nil, 0x6700), nil //nolint:nilerr // a reader answers that itself
	}
	frame, err := c.driver.radio.exchange(ctx, c.target, command.Data)
	if errors.Is(err, silence) {
		return apdu.NewResponse(nil, drivers.NoFrame), nil
	} else if err != nil {
		c.unsettled = true
		return nil, err
	}
	c.seen = time.Now()
	return apdu.NewResponse(frame, apdu.OK), nil
}

func (c *conn) Close(ctx context.Context) error {
	if c.closed.Swap(true) {
		return nil
	}
	return c.withTurn(ctx, c.reset)
}

// answerForCard does what a PC/SC reader does itself (part 3 §3.2.2.1.3). It
// returns nil for a command that is the card's to answer.
func (t *target) answerForCard(raw []byte) []byte {
	const (
		notSupported = 0x6A81
		endOfData    = 0x6282
		wrongLe      = 0x6C00
	)
	if !bytes.HasPrefix(raw, []byte{0xFF, 0xCA}) {
		if t.takesAPDUs {
			return nil
		}
		return apdu.NewResponse(nil, notSupported)
	}
	command, err := apdu.Parse(raw)
	var data []byte
	switch {
	case err != nil || len(command.Data) > 0:
		return apdu.NewResponse(nil, 0x6700)
	case command.P1 == 0 && command.P2 == 0:
		data = t.uid
	case command.P1 == 1 && command.P2 == 0 && t.takesAPDUs && t.technology == drivers.TypeA:
		data = t.historical
	default:
		return apdu.NewResponse(nil, notSupported)
	}
	switch {
	case command.Ne == 0, command.Ne == len(data), command.Ne >= apdu.MaxShort:
		return apdu.NewResponse(data, apdu.OK)
	case command.Ne < len(data):
		return apdu.NewResponse(nil, wrongLe|apdu.Status(len(data)))
	}
	return apdu.NewResponse(data, endOfData)
}

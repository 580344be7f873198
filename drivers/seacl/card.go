package seacl

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"time"

	"apdugate/drivers"
	"apdugate/drivers/internal/sleep"
	"apdugate/scenario/text"
)

const (
	// greetEvery is how often an idle client has to show that it is there.
	greetEvery = 15 * time.Second
	maxATR     = 33
)

// card lasts from a reset that worked to the first request that failed, since the
// protocol tells of no card that comes or goes.
type card struct {
	peer    *Peer
	info    drivers.CardInfo
	present context.Context
	lose    context.CancelFunc
	inUse   atomic.Bool
	// between is held for what we ask between two connections: a late reset, or a greeting.
	between chan struct{}
}

func findCard(ctx context.Context, peer *Peer) *card {
	digits, err := peer.Do(ctx, ColdReset, nil, stallLimit)
	atr, hexErr := text.Hex(digits)
	if err != nil || hexErr != nil || len(atr) > maxATR {
		return nil
	}
	c := &card{peer: peer, info: drivers.CardInfo{ATR: atr}, between: make(chan struct{}, 1)}
	if strings.HasPrefix(peer.Name, ContactlessPrefix) {
		c.info.Technology = drivers.AnyContactless
	}
	c.present, c.lose = context.WithCancel(ctx)
	return c
}

// await returns when the card is gone.
func (c *card) await(ctx context.Context) {
	defer c.lose()
	for sleep.For(c.present, greetEvery); c.present.Err() == nil; sleep.For(c.present, greetEvery) {
		c.greet(ctx)
	}
}

// greet keeps out of a session, since a client may answer any request with the card's help.
// GlobalPlatform's own sends the APDU 00000000 for Echo, and only asks PC/SC for Diagnose.
func (c *card) greet(ctx context.Context) {
	select {
	case c.between <- struct{}{}:
		defer func() { <-c.between }()
	default:
		return
	}
	if !c.inUse.Load() {
		_, _ = c.peer.Do(ctx, Diagnose, nil, stallLimit) // any answer will do, and silence ends the connection
	}
}

func (c *card) Info() drivers.CardInfo { return c.info }

// ask takes any error but a timeout for the card's removal.
func (c *card) ask(ctx context.Context, request Request, data []byte) ([]byte, error) {
	if c.present.Err() != nil {
		return nil, fmt.Errorf("%w: %w", drivers.ErrRemoved, ErrNotSent)
	}
	timeout := defaultTimeout
	if deadline, bounded := ctx.Deadline(); bounded {
		timeout = time.Until(deadline)
	}
	digits, err := c.peer.Do(ctx, request, data, timeout)
	switch {
	case err == nil:
		answer, err := text.Hex(digits)
		if err != nil {
			return nil, errors.New("the client's answer is not hex")
		}
		return answer, nil
	case ctx.Err() != nil && errors.Is(err, ctx.Err()):
		return nil, err
	case errors.Is(err, ErrTimeout):
		return nil, context.DeadlineExceeded
	}
	c.lose()
	// A client may put card data into its description.
	if failure, ok := errors.AsType[*Error](err); ok && failure.Layer != ServerLayer {
		err = fmt.Errorf("the client reports %s error %d", failure.Layer, int(failure.Code))
	}
	return nil, fmt.Errorf("%w: %w", drivers.ErrRemoved, err)
}

func (c *card) Connect(ctx context.Context) (drivers.Conn, error) {
	if c.present.Err() == nil && c.inUse.Swap(true) {
		return nil, drivers.ErrBusy
	}
	select {
	case c.between <- struct{}{}:
		<-c.between
	case <-ctx.Done():
	}
	atr, err := c.ask(ctx, ColdReset, nil)
	if err == nil && !bytes.Equal(atr, c.info.ATR) { // it is another card
		c.lose()
		err = drivers.ErrRemoved
	}
	if err != nil {
		c.inUse.Store(false)
		return nil, err
	}
	return &conn{card: c}, nil
}

type conn struct {
	*card
	closed, failed bool
}

func (c *conn) Transmit(ctx context.Context, command []byte) ([]byte, error) {
	if c.closed {
		return nil, errors.New("the connection is closed")
	}
	response, err := c.ask(ctx, Transmit, command)
	if err == nil && len(response) < 2 {
		err = errors.New("the card sent no status word")
	}
	c.failed = err != nil
	switch {
	case err == nil:
		return response, nil
	case errors.Is(err, ErrNotSent):
		return nil, err
	}
	return nil, fmt.Errorf("%w: %w", err, drivers.ErrInDoubt)
}

// Close does not wait for the reset after a failure, when the client may still be busy.
func (c *conn) Close(ctx context.Context) error {
	if c.closed {
		return nil
	}
	c.closed = true
	defer c.inUse.Store(false)
	if !c.failed {
		_, err := c.ask(ctx, ColdReset, nil)
		return err
	}
	c.between <- struct{}{}
	go func() {
		defer func() { <-c.between }()
		_, _ = c.ask(c.present, ColdReset, nil)
	}()
	return nil
}

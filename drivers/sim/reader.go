package sim

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"apdugate/drivers"
)

// Reader is a driver with one slot, for simulated cards.
type Reader struct {
	name string

	mu     sync.Mutex
	report func(drivers.Event) // nil while nobody watches
	slot   *insertion
}

// NewReader returns an empty reader.
func NewReader(name string) *Reader { return &Reader{name: name} }

// Watch implements [drivers.Driver], for one watcher at a time.
func (r *Reader) Watch(ctx context.Context, report func(drivers.Event)) {
	r.mu.Lock()
	r.report = report
	r.tell(drivers.ReaderAttached, nil)
	if r.slot != nil {
		r.tell(drivers.CardInserted, r.slot)
	}
	report(drivers.Event{Kind: drivers.Ready})
	r.mu.Unlock()

	<-ctx.Done()
	r.mu.Lock()
	defer r.mu.Unlock()
	r.report = nil
}

func (r *Reader) tell(kind drivers.EventKind, card drivers.Card) {
	if r.report != nil {
		r.report(drivers.Event{Kind: kind, Reader: r.name, Card: card})
	}
}

// Insert puts a card into the reader, in place of any other.
func (r *Reader) Insert(card Card) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.remove()
	present, pull := context.WithCancel(context.Background())
	r.slot = &insertion{card: card, atr: card.ATR(), present: present, pull: pull}
	r.tell(drivers.CardInserted, r.slot)
}

// Remove pulls the card, even in the middle of a command.
func (r *Reader) Remove() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.remove()
}

func (r *Reader) remove() {
	if r.slot != nil {
		r.slot.pull()
		r.slot = nil
		r.tell(drivers.CardRemoved, nil)
	}
}

type insertion struct {
	card    Card
	atr     []byte
	present context.Context
	pull    context.CancelFunc
	inUse   sync.Mutex
}

func (in *insertion) Info() drivers.CardInfo { return drivers.CardInfo{ATR: in.atr} }

func (in *insertion) Connect(context.Context) (drivers.Conn, error) {
	if in.present.Err() != nil {
		return nil, drivers.ErrRemoved
	}
	if !in.inUse.TryLock() {
		return nil, drivers.ErrBusy
	}
	in.card.Reset()
	return &conn{insertion: in}, nil
}

type conn struct {
	*insertion
	closed bool
}

func (c *conn) Transmit(ctx context.Context, command []byte) ([]byte, error) {
	switch {
	case c.closed:
		return nil, errors.New("the connection is closed")
	case c.present.Err() != nil:
		return nil, drivers.ErrRemoved
	case ctx.Err() != nil:
		return nil, ctx.Err()
	}
	running, stop := context.WithCancel(ctx)
	defer stop()
	defer context.AfterFunc(c.present, stop)()
	response := c.card.Process(running, command)
	if response == nil {
		<-running.Done()
	}
	switch {
	case c.present.Err() != nil:
		return nil, fmt.Errorf("%w: %w", drivers.ErrRemoved, drivers.ErrInDoubt)
	case ctx.Err() != nil:
		return nil, fmt.Errorf("%w: %w", ctx.Err(), drivers.ErrInDoubt)
	case len(response) < 2:
		return nil, fmt.Errorf("the card sent no status word: %w", drivers.ErrInDoubt)
	}
	return response, nil
}

func (c *conn) Close(context.Context) error {
	if !c.closed {
		c.closed = true
		if c.present.Err() == nil {
			c.card.Reset()
		}
		c.inUse.Unlock()
	}
	return nil
}

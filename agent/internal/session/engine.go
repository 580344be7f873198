package session

import (
	"context"
	"sync"

	"apdugate/agent/internal/verified"
	"apdugate/drivers"
	"apdugate/scenario"
)

var (
	errStopping = scenario.Errorf(scenario.CodeBusy, "the gateway is shutting down")
	errLocked   = scenario.Errorf(scenario.CodeLocked, "the card is locked by another card session")
	errRemoved  = scenario.Errorf(scenario.CodeCardLost, "the card was removed")
)

// Engine keeps the inserted cards and routes calls to them. It is safe for concurrent use.
type Engine struct {
	config Config
	// accepting ends when Close is called, and running when Close stops waiting.
	accepting, running context.Context
	stop, abort        context.CancelCauseFunc
	workers            sync.WaitGroup
	// sessionless holds calls that name no live session. Their signature still decides their code.
	sessionless *queue

	mu    sync.Mutex
	cards map[string]*card // by reader
	loans map[string]*Loan // likewise
	// faultyReaders holds those whose cards do not count as a caller's default.
	faultyReaders map[string]bool
	// sessions counts those that run or are starting. It and holds are never both above zero.
	sessions, holds int
}

// New returns an engine without cards.
func New(config Config) *Engine {
	e := &Engine{
		config:        config,
		cards:         map[string]*card{},
		loans:         map[string]*Loan{},
		faultyReaders: map[string]bool{},
	}
	e.accepting, e.stop = context.WithCancelCause(context.Background())
	e.running, e.abort = context.WithCancelCause(context.Background())
	e.sessionless = &queue{workers: &e.workers, serve: e.refuseSessionless, left: func() {}}
	return e
}

// Close refuses new and waiting calls, lets running scenarios finish while ctx
// lasts, and ends every session.
func (e *Engine) Close(ctx context.Context) {
	e.mu.Lock()
	e.stop(errStopping)
	e.mu.Unlock()
	defer context.AfterFunc(ctx, func() { e.abort(errStopping) })()
	e.workers.Wait()
}

// Insert takes over a card. It appears, with a new handle, once its type is
// known. The channel is closed then.
func (e *Engine) Insert(reader string, device drivers.Card) <-chan struct{} {
	e.Remove(reader)
	c := newCard(e, reader, device)
	e.mu.Lock()
	defer e.mu.Unlock()
	e.admit(c)
	return c.announced
}

// admit and forget need the mutex.
func (e *Engine) admit(c *card) {
	if e.accepting.Err() != nil {
		close(c.announced)
		return
	}
	e.cards[c.view.Reader] = c
	e.workers.Go(c.own)
}

func (e *Engine) forget(c *card, cause error) {
	delete(e.cards, c.view.Reader)
	c.pull(cause)
	if c.visible {
		e.config.Notify(Event{Kind: Removed, Card: c.view})
	}
}

// replace gives a new handle to a card that its driver has taken for the one before.
func (e *Engine) replace(old *card) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.cards[old.view.Reader] == old {
		e.forget(old, errSwapped)
		e.admit(newCard(e, old.view.Reader, old.device))
	}
}

// Remove forgets a reader's card and ends its session.
func (e *Engine) Remove(reader string) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if c := e.cards[reader]; c != nil {
		e.forget(c, errRemoved)
	}
}

// SetFaulty says whether a reader is out of order.
func (e *Engine) SetFaulty(reader string, faulty bool) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if faulty {
		e.faultyReaders[reader] = true
	} else {
		delete(e.faultyReaders, reader)
	}
}

// Cards lists the cards in the order of their readers.
func (e *Engine) Cards() []CardView {
	e.mu.Lock()
	defer e.mu.Unlock()
	var views []CardView
	for _, c := range e.sortedCards() {
		view := c.view
		if loan := e.loans[view.Reader]; loan != nil {
			view.Locked = true
			view.Lock = loan.LockView
		}
		views = append(views, view)
	}
	return views
}

// Submit takes a call, which counts as arrived from now. It does not block.
func (e *Engine) Submit(call *Call) {
	e.mu.Lock()
	refused := call
	queue, err := e.route(call)
	if err == nil {
		refused, err = queue.enter(call)
	}
	e.mu.Unlock()
	if err != nil {
		refused.Reply(Outcome{Err: err})
	}
}

func (e *Engine) refuseSessionless(call *Call) error {
	if call.Op == RunJWT {
		if _, err := verify(e.accepting, call); err != nil {
			return err
		}
	}
	return call.profile().noSuchSession()
}

// verify reports a check that was cut short by its true cause.
func verify(ctx context.Context, call *Call) (verified.Scenario, error) {
	if ctx.Err() != nil {
		return verified.Scenario{}, context.Cause(ctx)
	}
	s, err := call.Verify(ctx)
	if ctx.Err() != nil {
		return verified.Scenario{}, context.Cause(ctx)
	}
	return s, err
}

package session

import (
	"sync"

	"apdugate/scenario"
)

var errHeld = scenario.Errorf(scenario.CodeBusy, "the gateway is about to restart for an update; try again shortly")

// Hold keeps sessions from starting until release is called. It fails with
// [scenario.CodeLocked] while one is running or starting.
func (e *Engine) Hold() (release func(), err error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.sessions > 0 {
		return nil, scenario.Errorf(scenario.CodeLocked, "a card session is running")
	}
	e.holds++
	return sync.OnceFunc(func() {
		e.mu.Lock()
		defer e.mu.Unlock()
		e.holds--
	}), nil
}

var errLent = scenario.Errorf(scenario.CodeLocked, "the reader is lent to a test tool")

// Lend keeps a reader for one client, whichever cards come and go. It counts as a session.
func (e *Engine) Lend(reader, client string) (takeBack func(), err error) {
	if err := e.countSession(); err != nil {
		return nil, err
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	if c := e.cards[reader]; e.lent[reader] != "" || c != nil && c.lock != nil {
		e.sessions--
		return nil, scenario.Errorf(scenario.CodeLocked, "the reader is in use by another session")
	}
	e.lent[reader] = client
	return sync.OnceFunc(func() {
		e.mu.Lock()
		defer e.mu.Unlock()
		delete(e.lent, reader)
		e.sessions--
	}), nil
}

func (e *Engine) isLentToAnother(reader, client string) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.lent[reader] != "" && e.lent[reader] != client
}

func (e *Engine) countSession() error {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.holds > 0 {
		return errHeld
	}
	e.sessions++
	return nil
}

func (e *Engine) uncountSession() {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.sessions--
}

// Stalled names a card whose goroutine has overrun every deadline, or returns nil.
func (e *Engine) Stalled() error {
	e.mu.Lock()
	defer e.mu.Unlock()
	for reader, c := range e.cards {
		if err := c.pulse.Check("the card in " + reader); err != nil {
			return err
		}
	}
	return nil
}

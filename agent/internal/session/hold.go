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

func (c *card) countSession(client string) error {
	e := c.engine
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.holds > 0 {
		return errHeld
	}
	if err := e.checkLoan(c.view.Reader, client); err != nil {
		return err
	}
	e.sessions++
	c.sessions++
	return nil
}

func (c *card) uncountSession() {
	c.engine.mu.Lock()
	defer c.engine.mu.Unlock()
	c.engine.sessions--
	c.sessions--
}

// Stalled names a card whose goroutine has overrun every deadline, or returns nil.
func (e *Engine) Stalled() error {
	e.mu.Lock()
	defer e.mu.Unlock()
	for reader, c := range e.cards {
		if err := c.stalls.Check("the card in " + reader); err != nil {
			return err
		}
	}
	return nil
}

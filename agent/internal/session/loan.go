package session

import (
	"sync"

	"apdugate/scenario"
)

// Loan keeps a reader for one client, whichever cards come and go. It counts as a session.
type Loan struct {
	LockView
	// Recall asks the client to give the reader back. It must not block.
	Recall func()
}

// Lend fails with [scenario.CodeLocked] while the reader is in use.
func (e *Engine) Lend(reader string, loan *Loan) (giveBack func(), err error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if c := e.cards[reader]; e.loans[reader] != nil || c != nil && c.sessions > 0 {
		return nil, scenario.Errorf(scenario.CodeLocked, "the reader is in use by another session")
	}
	if e.holds > 0 {
		return nil, errHeld
	}
	e.loans[reader] = loan
	e.sessions++
	return sync.OnceFunc(func() {
		e.mu.Lock()
		defer e.mu.Unlock()
		delete(e.loans, reader)
		e.sessions--
	}), nil
}

// LoanOf returns nil for a reader that is not lent.
func (e *Engine) LoanOf(reader string) *Loan {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.loans[reader]
}

// checkLoan needs the mutex.
func (e *Engine) checkLoan(reader, client string) error {
	if loan := e.loans[reader]; loan != nil && loan.Client != client {
		return scenario.Errorf(scenario.CodeLocked, "the reader is lent to a test tool")
	}
	return nil
}

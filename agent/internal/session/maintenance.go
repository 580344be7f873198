package session

import (
	"time"

	"apdugate/drivers"
	"apdugate/scenario"
)

var errReleased = scenario.Errorf(scenario.CodeCardLost, "a technician at the gateway ended the session")

// serveLocal gives a technician the same lock as anyone else, and asks for no signature.
func (c *card) serveLocal(call *Call) error {
	switch call.Op {
	case StartLocal:
		return c.do(call, c.checkLock, c.patiently(c.lookAgain), c.patiently(c.startSession), c.awaitLocalCommand)
	case RunLocal:
		s := call.Unsigned
		return c.do(call, c.checkSessionID(call.SessionID), c.checkProtectable(s), c.patiently(c.run(s)))
	case ResetLocal:
		return c.do(call, c.checkSessionID(call.SessionID), c.patiently(c.resetLocal))
	default:
		if held := c.lockInView(); held != nil {
			held.releasing.Store(true) // so that a long scenario stops at its next command
		}
		return c.do(call, c.release)
	}
}

func (c *card) lockInView() *lock {
	c.engine.mu.Lock()
	defer c.engine.mu.Unlock()
	return c.lock
}

// lookAgain goes on with a card that cannot be identified, since that may be the very fault to be found.
func (c *card) lookAgain(*Call) error {
	if !c.identified && c.lock == nil {
		_ = c.identify()
	}
	return nil
}

func (c *card) awaitLocalCommand(call *Call) error {
	call.Reply(c.accepted())
	c.startTimer(call.Unsigned.TimeSpan(), LocalTimedOut)
	return nil
}

func (c *card) patiently(s step) step {
	return func(call *Call) error {
		c.patience = call.Patience
		defer func() { c.patience = nil }()
		return s(call)
	}
}

func (c *card) resetLocal(call *Call) (err error) {
	outcome := c.accepted()
	atr := c.view.ATR
	if resetter, can := c.lock.conn.(drivers.Resetter); can {
		ctx, cancel := c.allow(c.present, 1)
		defer cancel()
		atr, err = resetter.Reset(ctx, call.Cold)
	} else {
		c.disconnect(c.lock.conn)
		var conn drivers.Conn
		if conn, err = c.connect(); err == nil {
			c.lock.conn = conn
		}
	}
	if err != nil {
		c.endSession()
		return c.failure("resetting the card", err)
	}
	outcome.Results = scenario.ResultList{atr}
	call.Reply(outcome)
	return nil
}

func (c *card) release(call *Call) error {
	if c.lock != nil && c.lock.releasing.Load() {
		c.endSession()
	}
	if c.released == nil || c.releaseAnswered {
		return scenario.Errorf(scenario.CodeUnknownSession, "the card is not locked")
	}
	c.releaseAnswered = true
	call.Reply(Outcome{SessionID: c.released.publicID(), Handle: c.view.Handle})
	return nil
}

// noSuchSession tells the owner of a released session what has happened to it.
func (c *card) noSuchSession(call *Call, id []byte) error {
	if c.released != nil && c.released.isNamed(call, id) {
		return scenario.Errorf(call.profile().wrongSession, "%s", scenario.MessageOf(errReleased))
	}
	return call.profile().noSuchSession()
}

// showLock lets others see how the session stands.
func (c *card) showLock(deadline time.Time) {
	c.engine.mu.Lock()
	defer c.engine.mu.Unlock()
	c.view.Lock = c.lock.view(deadline)
}

func (l *lock) view(deadline time.Time) LockView {
	return LockView{
		Owner:    l.caller.Owner,
		Local:    l.profile == localProfile,
		Sealed:   l.caller.Sealed,
		Counter:  l.next,
		Deadline: deadline,
	}
}

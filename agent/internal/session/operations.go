package session

import (
	"errors"
	"slices"

	"apdugate/agent/internal/verified"
	"apdugate/scenario"
)

// serve runs in the call's lane. The last step of each operation replies.
func (c *card) serve(call *Call) error {
	switch call.Op {
	case Start:
		return c.do(call, c.checkCardType, c.checkLock, c.checkCAN, c.startSession, c.awaitFirstScenario)
	case Stop:
		return c.do(call, c.checkSessionID(call.SessionID), c.stopSession)
	case StartLocal, RunLocal, ResetLocal, Release:
		return c.serveLocal(call)
	case RunDER, RunJWT:
		return c.secureSendAPDU(call)
	}
	return scenario.Errorf(scenario.CodeInternal, "the operation %d has no steps", call.Op)
}

// secureSendAPDU is TAB_KON_271 from row 3 on. The arguments (1) and the
// caller's access (2) were checked on the way here.
func (c *card) secureSendAPDU(call *Call) error {
	if err := c.do(call, c.checkCardType, c.checkTimer); err != nil { // 3
		return err
	}
	s, err := verify(c.accepting, call) // 4 and 5
	if invalid, ok := errors.AsType[*verified.ContentError](err); ok {
		return c.do(call,
			c.checkLock,     // 6.1
			refuse(invalid), // 7.2
		)
	}
	if err != nil {
		return err
	}
	if call.Op == RunDER && s.Counter() == 0 {
		return c.do(call,
			c.checkLock,    // 6.1
			checkEmpty(s),  // 7.2
			c.checkCAN,     // ours, for contactless cards
			c.startSession, // 6.2, put off so that a refused call gains no lock
			c.run(s),       // 7.3 to 7.5
		)
	}
	return c.do(call,
		c.checkLock,                     // 6.1
		c.checkSessionID(s.SessionID()), // 7.2
		c.checkCounter(s),               // 7.2
		c.checkProtectable(s),           // ours, for contactless cards
		c.run(s),                        // 7.3 to 7.5
	)
}

func (c *card) checkTimer(call *Call) error {
	i := slices.IndexFunc(c.late, func(late Caller) bool {
		return late.Owner == call.Caller.Owner && late.Sealed == call.Caller.Sealed
	})
	if i < 0 || !call.profile().tellsLateCaller {
		return nil
	}
	c.late = slices.Delete(c.late, i, i+1)
	c.publish(Event{Kind: LateCallerTold}, nil)
	return scenario.Errorf(scenario.CodeTooLate, "too late: the session has timed out (card %s)", c.view.Handle)
}

// checkLock is A_25895.
func (c *card) checkLock(call *Call) error {
	c.engine.mu.Lock()
	defer c.engine.mu.Unlock()
	if err := c.engine.checkLoan(c.view.Reader, call.Caller.Client); err != nil {
		return err
	}
	if c.lock == nil || call.goesByID() {
		return nil
	}
	if !c.lock.isHeldBy(call) {
		return errLocked
	}
	return c.lock.checkSeal(call)
}

func refuse(err error) step {
	return func(*Call) error { return err }
}

func checkEmpty(opener verified.Scenario) step {
	return func(*Call) error {
		if len(opener.Elements()) == 0 {
			return nil
		}
		return scenario.Errorf(scenario.CodeInvalidContent,
			"the scenario at counter 0 opens a session and must be empty")
	}
}

func (c *card) checkSessionID(id []byte) step {
	return func(call *Call) error {
		if c.lock == nil || !c.lock.isNamed(call, id) {
			return c.noSuchSession(call, id)
		}
		if err := c.lock.checkSeal(call); err != nil {
			return err
		}
		if call.Op == RunJWT { // it brings no context, and the rules may have been reloaded
			return c.engine.config.Reaches(c.lock.caller, c.view.Reader)
		}
		return nil
	}
}

func (c *card) checkCounter(s verified.Scenario) step {
	return func(call *Call) error {
		expected := c.lock.next
		if s.Counter() == expected {
			return nil
		}
		if call.profile().wrongCounterEnds {
			c.endSession()
		}
		return scenario.Errorf(call.profile().wrongCounter,
			"the sequence counter is %d, expected %d", s.Counter(), expected)
	}
}

func (c *card) awaitFirstScenario(call *Call) error {
	call.Reply(c.accepted())
	c.startTimer(c.engine.config.StartTimeout, StartTimedOut)
	return nil
}

func (c *card) stopSession(call *Call) error {
	outcome := c.accepted()
	c.endSession()
	call.Reply(outcome)
	return nil
}

func (c *card) accepted() Outcome {
	return Outcome{SessionID: c.lock.id.String(), Handle: c.view.Handle}
}

package session

import (
	"errors"
	"fmt"
	"slices"

	"apdugate/drivers"
	"apdugate/scenario"
	"apdugate/scenario/apdu"
)

// serve runs in the call's lane. The last step of each operation replies.
func (c *card) serve(call *Call) error {
	switch call.Op {
	case Start:
		return c.do(call, c.checkCardType, c.checkLock, c.checkCAN, c.reserveCard, c.awaitFirstScenario)
	case Stop:
		return c.do(call, c.checkSessionID, c.stopSession)
	default:
		return c.secureSendAPDU(call)
	}
}

// secureSendAPDU is TAB_KON_271 from row 3 on. The arguments (1) and the
// caller's access (2) were checked on the way here.
func (c *card) secureSendAPDU(call *Call) error {
	if err := c.do(call, c.checkCardType, c.checkTimer); err != nil { // 3
		return err
	}
	if err := verify(c.accepting, call); err != nil { // 4 and 5
		return err
	}
	return c.do(call,
		c.checkLock,                                    // 6.1
		checkContent, c.checkSessionID, c.checkCounter, // 7.2
		c.checkCAN, c.checkProtectable, // ours, for contactless cards
		c.reserveCard, // 6.2, put off so that a refused call gains no lock
		c.runScenario, // 7.3 to 7.5
	)
}

func (c *card) checkTimer(call *Call) error {
	i := slices.Index(c.late, call.Caller.Owner)
	if i < 0 || !call.profile().tellsLateCaller {
		return nil
	}
	c.late = slices.Delete(c.late, i, i+1)
	c.publish(Event{Kind: LateCallerTold}, nil)
	return scenario.Errorf(scenario.CodeTooLate, "too late: the session has timed out (card %s)", c.view.Handle)
}

// checkLock is A_25895.
func (c *card) checkLock(call *Call) error {
	if c.lock == nil || call.goesByID() || c.lock.isHeldBy(call) {
		return nil
	}
	return scenario.Errorf(scenario.CodeLocked, "the card is locked by another card session")
}

func checkContent(call *Call) error {
	if call.ContentErr == nil && call.opens() && len(call.Scenario.Elements) > 0 {
		return scenario.Errorf(scenario.CodeInvalidContent, "the scenario at counter 0 opens a session and must be empty")
	}
	return call.ContentErr
}

func (c *card) checkSessionID(call *Call) error {
	switch {
	case call.opens():
		return nil
	case c.lock == nil || !c.lock.isNamedBy(call):
		return call.profile().noSuchSession()
	case call.Op == RunJWT: // it brings no context, and the rules may have been reloaded
		return c.engine.config.Reaches(c.lock.caller, c.view.Reader)
	}
	return nil
}

func (c *card) checkCounter(call *Call) error {
	if call.opens() || call.Scenario.Counter == c.lock.next {
		return nil
	}
	err := scenario.Errorf(call.profile().wrongCounter, "the sequence counter is %d, expected %d", call.Scenario.Counter, c.lock.next)
	if call.profile().wrongCounterEnds {
		c.endSession()
	}
	return err
}

func (c *card) reserveCard(call *Call) error {
	if !call.opens() {
		return nil
	}
	return c.startSession(call)
}

func (c *card) runScenario(call *Call) error {
	outcome := c.accepted()
	c.sendCommands(call.Scenario.Elements.Steps(), &outcome)
	failed := outcome.Err != nil && !errors.Is(outcome.Err, scenario.CodeUnexpectedStatus)
	if failed || call.Scenario.TimeSpan == 0 {
		c.endSession()
		call.Reply(outcome)
		return nil
	}
	c.lock.next++
	call.Reply(outcome)
	c.startTimer(call.Scenario.TimeSpan, c.lock.profile.timedOut)
	return nil
}

func (c *card) sendCommands(steps []scenario.Step, outcome *Outcome) {
	size := 0
	for i, step := range steps {
		response, err := c.transmit(c.lock.conn, step.Command)
		if err != nil {
			outcome.Err, outcome.InDoubt = c.failure(fmt.Sprint("command ", i+1), err), errors.Is(err, drivers.ErrInDoubt)
			return
		}
		if size += len(response); size > scenario.MaxResultSize {
			outcome.Err = scenario.Errorf(scenario.CodeResultTooLarge,
				"command %d ran, but its response would pass the limit of %d MiB of responses", i+1, scenario.MaxResultSize>>20)
			return
		}
		outcome.Results = append(outcome.Results, response)
		if !step.Accepts(response) {
			outcome.Err = scenario.Errorf(scenario.CodeUnexpectedStatus,
				"command %d answered %v, expected %.200s", i+1, apdu.Response(response).Status(), step.Expect.Join(" or "))
			return
		}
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

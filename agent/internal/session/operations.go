package session

import (
	"errors"
	"fmt"
	"slices"
	"time"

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
	case StartLocal, RunLocal, ResetLocal, Release:
		return c.serveLocal(call)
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
	c.engine.mu.Lock()
	defer c.engine.mu.Unlock()
	if err := c.engine.checkLoan(c.view.Reader, call.Caller.Client); err != nil {
		return err
	}
	if c.lock == nil || call.goesByID() || c.lock.isHeldBy(call) {
		return nil
	}
	return errLocked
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
		return c.noSuchSession(call)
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
	c.showLock(time.Time{})
	c.sendCommands(call.Scenario.Elements, &outcome)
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

func (c *card) sendCommands(elements scenario.Scenario7816, outcome *Outcome) {
	steps, size := elements.Steps(), 0
	for i := 0; i < len(elements) && outcome.Err == nil; i++ {
		switch element := elements[i].(type) {
		case scenario.Log:
			c.tell(Progress{Log: &element})
		case scenario.Command:
			outcome.Err = c.sendCommand(steps[len(outcome.Results)], &size, outcome)
		}
	}
}

// sendCommand adds the response to the outcome, and its size to the total.
func (c *card) sendCommand(step scenario.Step, total *int, outcome *Outcome) error {
	if c.lock.releasing.Load() {
		return errReleased
	}
	number, began := len(outcome.Results)+1, time.Now()
	response, err := c.transmit(c.lock.conn, step.Command)
	if err != nil {
		outcome.InDoubt = errors.Is(err, drivers.ErrInDoubt)
		return c.failure(fmt.Sprint("command ", number), err)
	}
	status := apdu.Response(response).Status()
	c.tell(Progress{Number: number, Class: step.Command[0], Instruction: step.Command[min(1, len(step.Command)-1)], Status: status, Took: time.Since(began)})
	if *total += len(response); *total > scenario.MaxResultSize {
		return scenario.Errorf(scenario.CodeResultTooLarge,
			"command %d ran, but its response would pass the limit of %d MiB of responses", number, scenario.MaxResultSize>>20)
	}
	if outcome.Results = append(outcome.Results, response); !step.Accepts(response) {
		return unexpectedStatus(number, step, status)
	}
	return nil
}

func unexpectedStatus(number int, step scenario.Step, status apdu.Status) error {
	const wrongLength = 0x6700
	message := fmt.Sprintf("command %d answered %v, expected %.200s", number, status, step.Expect.Join(" or "))
	if status == wrongLength && apdu.IsExtended(step.Command) {
		message += "; the reader or the card may lack extended length"
	}
	return scenario.Errorf(scenario.CodeUnexpectedStatus, "%s", message)
}

func (c *card) tell(progress Progress) {
	if hear := c.engine.config.Progress; hear != nil {
		progress.Reader = c.view.Reader
		hear(progress)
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

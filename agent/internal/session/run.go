package session

import (
	"errors"
	"fmt"
	"time"

	"apdugate/agent/internal/verified"
	"apdugate/drivers"
	"apdugate/scenario"
	"apdugate/scenario/apdu"
)

// run is the only step that sends a caller's commands to the card.
func (c *card) run(s verified.Scenario) step {
	return func(call *Call) error {
		outcome := c.accepted()
		c.showLock(time.Time{})
		c.sendCommands(s, &outcome)
		failed := outcome.Err != nil && !errors.Is(outcome.Err, scenario.CodeUnexpectedStatus)
		if failed || s.TimeSpan() == 0 {
			c.endSession()
			call.Reply(outcome)
			return nil
		}
		c.lock.next++
		call.Reply(outcome)
		c.startTimer(s.TimeSpan(), c.lock.profile.timedOut)
		return nil
	}
}

func (c *card) sendCommands(s verified.Scenario, outcome *Outcome) {
	steps := s.Elements().Steps()
	size := 0
	for _, element := range s.Elements() {
		switch element := element.(type) {
		case scenario.Log:
			c.tell(Progress{Log: &element})
		case scenario.Command:
			outcome.Err = c.sendCommand(steps[len(outcome.Results)], &size, outcome)
		}
		if outcome.Err != nil {
			return
		}
	}
}

// sendCommand adds the response to the outcome, and its size to the total.
func (c *card) sendCommand(step scenario.Step, total *int, outcome *Outcome) error {
	if c.lock.releasing.Load() {
		return errReleased
	}
	number := len(outcome.Results) + 1
	began := time.Now()
	response, err := c.transmit(c.lock.conn, step.Command)
	if err != nil {
		outcome.InDoubt = errors.Is(err, drivers.ErrInDoubt)
		return c.failure(fmt.Sprint("command ", number), err)
	}
	status := apdu.Response(response).Status()
	c.tell(Progress{
		Number:      number,
		Class:       step.Command[0],
		Instruction: step.Command[min(1, len(step.Command)-1)],
		Status:      status,
		Took:        time.Since(began),
	})
	*total += len(response)
	if *total > scenario.MaxResultSize {
		return scenario.Errorf(scenario.CodeResultTooLarge,
			"command %d ran, but its response would pass the limit of %d MiB of responses",
			number, scenario.MaxResultSize>>20)
	}
	outcome.Results = append(outcome.Results, response)
	if !step.Accepts(response) {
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

// Package applets holds what the terminals of card applets share.
//
// A terminal needs only a [Runner], so it works over a gateway's session as well as
// beside the card. The gateway knows nothing of any applet. Each applet's package
// also has a simulated card.
package applets

import (
	"context"
	"fmt"

	"apdugate/scenario"
	"apdugate/scenario/apdu"
)

// Runner sends commands to a card in one round trip, up to the first unexpected status
// word. It returns the responses so far with any error. A client's Session is one.
type Runner interface {
	Run(ctx context.Context, commands scenario.Scenario7816) (scenario.ResultList, error)
}

// Finisher is a [Runner] that can give the card back in the round trip of its last commands.
type Finisher interface {
	Finish(ctx context.Context, commands scenario.Scenario7816) (scenario.ResultList, error)
}

// Refusal is a status word that a terminal did not expect.
type Refusal apdu.Status

func (r Refusal) Error() string {
	return fmt.Sprintf("the card answered %v, %s", apdu.Status(r), apdu.Status(r).Meaning())
}

// Run runs commands, as the last ones if last is set and the runner can use that. An unexpected
// status word becomes a [Refusal], and only the responses before it are returned.
func Run(ctx context.Context, runner Runner, last bool, commands scenario.Scenario7816) (scenario.ResultList, error) {
	run := runner.Run
	if finisher, can := runner.(Finisher); can && last {
		run = finisher.Finish
	}
	results, err := run(ctx, commands)
	steps := commands.Steps()
	results = results[:min(len(results), len(steps))]
	for i, response := range results {
		if !steps[i].Accepts(response) {
			return results[:i], Refusal(response.Status())
		}
	}
	if err == nil && len(results) < len(steps) {
		err = fmt.Errorf("%d commands got %d responses", len(steps), len(results))
	}
	return results, err
}

// Direct is a [Runner] for a card at hand. The function answers one command.
type Direct func(ctx context.Context, command []byte) []byte

// Run implements [Runner].
func (process Direct) Run(
	ctx context.Context, commands scenario.Scenario7816,
) (results scenario.ResultList, err error) {
	for i, step := range commands.Steps() {
		response := process(ctx, step.Command)
		if len(response) < 2 {
			return results, scenario.Errorf(scenario.CodeCardLost, "command %d got no answer", i+1)
		}
		results = append(results, response)
		if !step.Accepts(response) {
			return results, scenario.Errorf(scenario.CodeUnexpectedStatus,
				"command %d answered %v", i+1, results[i].Status())
		}
	}
	return results, nil
}

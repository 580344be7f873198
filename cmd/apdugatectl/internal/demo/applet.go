package demo

import (
	"context"
	"errors"
	"fmt"

	"apdugate/agent/api"
	"apdugate/agent/client"
	"apdugate/agent/sandbox"
	"apdugate/drivers/sim"
	"apdugate/scenario"
	"apdugate/scenario/applets"
)

const securityStatusNotSatisfied applets.Refusal = 0x6982

// recordingSession counts a step's round trips, and keeps the last one's commands.
type recordingSession struct {
	out          Output
	session      *client.Session
	secrets      *secrets
	roundTrips   int
	lastCommands scenario.Scenario7816
}

// swapCard puts a card in place of the eGK, and opens a session on it.
func (d *Demo) swapCard(ctx context.Context, card sim.Card) (*recordingSession, error) {
	d.sandbox.Reader.Insert(card)
	err := d.awaitEvent(ctx, func(event api.Event) bool {
		return event.Topic == api.CardInserted && event.Parameters.CardType != "eGK"
	})
	if err != nil {
		return nil, err
	}
	practice, err := d.sandbox.Dial(ctx, sandbox.Client)
	if err != nil {
		return nil, err
	}
	session, err := practice.Open(ctx, target, d.sandbox.Signer, client.SessionOptions{})
	if err != nil {
		return nil, err
	}
	d.secrets.addSession(session)
	return &recordingSession{out: d.out, session: session, secrets: &d.secrets}, nil
}

// runStepsAndClose ends the session after a failure too.
func (d *Demo) runStepsAndClose(ctx context.Context, s *recordingSession, steps []step) error {
	err := d.runSteps(ctx, steps)
	closeErr := s.session.Close(ctx)
	if err != nil {
		return err
	}
	return closeErr
}

func (s *recordingSession) Run(ctx context.Context, commands scenario.Scenario7816) (scenario.ResultList, error) {
	s.roundTrips++
	s.lastCommands = commands
	results, err := s.session.Run(ctx, commands)
	s.secrets.addRun(commands, results)
	return results, err
}

// conclude tells how a step went, if its error is the one that it should be.
func (s *recordingSession) conclude(got, want error, outcome string) error {
	if !errors.Is(got, want) {
		missed := fmt.Errorf("it should have ended with: %v", want) //nolint:errorlint // that one is no cause
		return errors.Join(missed, got)
	}
	if want != nil {
		outcome += "refused: " + want.Error()
	}
	s.out.Line(fmt.Sprintf("%s [round trips: %d]", outcome, s.roundTrips))
	s.roundTrips = 0
	return nil
}

func (s *recordingSession) replay(ctx context.Context) error {
	_, err := applets.Run(ctx, s, false, s.lastCommands)
	return s.conclude(err, securityStatusNotSatisfied, "")
}

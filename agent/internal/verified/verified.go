// Package verified keeps the gateway's central rule in its types: no command reaches a card unless its scenario has
// been verified.
//
// The session engine takes commands from a [Scenario] alone, and there are two ways to get one that has any:
// [Signed.Verify] and [ByTechnician].
package verified

import (
	"context"
	"crypto/x509"
	"errors"
	"time"

	"apdugate/scenario"
	"apdugate/scenario/envelope"
	"apdugate/scenario/trust"
)

// Scenario is one that may be run. The zero value has no commands.
type Scenario struct{ content scenario.Scenario }

// ByTechnician vouches for commands that have no signature. It is for the control socket alone, where the kernel
// names the caller, and the linter keeps it there.
func ByTechnician(content scenario.Scenario) Scenario { return Scenario{content} }

// SessionID is the session that the scenario is for, as bytes or as text.
func (s Scenario) SessionID() []byte { return s.content.SessionID }

// Counter is the scenario's place in its session.
func (s Scenario) Counter() int { return s.content.Counter }

// TimeSpan is how long the session then waits. Zero ends it.
func (s Scenario) TimeSpan() time.Duration { return s.content.TimeSpan }

// Elements returns the commands, with their expected status words and log messages.
func (s Scenario) Elements() scenario.Scenario7816 { return s.content.Elements }

// Claims is what a signed scenario says of itself. It serves to queue and to log it, and has no commands.
type Claims struct {
	Format    envelope.Format
	SessionID []byte
	Counter   int
	TimeSpan  time.Duration
	// Signer is nil where its certificate is missing.
	Signer        *x509.Certificate
	Intermediates []*x509.Certificate
}

// Signed is a scenario that waits for its verification. It holds only the bytes, since decoded elements can take many
// times as much.
type Signed struct {
	Claims   Claims
	envelope *envelope.Envelope
}

// Open takes an envelope apart. It fails with [scenario.CodeMalformed].
func Open(data []byte, beside envelope.Beside) (*Signed, error) {
	parsed, err := envelope.Parse(data, beside)
	if err != nil {
		return nil, err
	}
	content, err := parsed.Scenario()
	if errors.Is(err, scenario.CodeMalformed) { // other faults wait until the signature is known to be good
		return nil, err
	}
	claims := Claims{
		Format:        parsed.Format,
		SessionID:     content.SessionID,
		Counter:       content.Counter,
		TimeSpan:      content.TimeSpan,
		Signer:        parsed.Credentials.Signer,
		Intermediates: parsed.Credentials.Intermediates,
	}
	return &Signed{Claims: claims, envelope: parsed}, nil
}

// Verify checks the signer and the signature, and only then decodes the commands.
func (s *Signed) Verify(ctx context.Context, signers *trust.Verifier) (Scenario, error) {
	if err := s.envelope.Verify(ctx, signers); err != nil {
		return Scenario{}, err
	}
	content, err := s.envelope.Scenario()
	if err != nil {
		return Scenario{}, &ContentError{Err: err}
	}
	return Scenario{content}, nil
}

// ContentError reports invalid content under a good signature. The specification checks the card's lock in between.
type ContentError struct{ Err error }

func (e *ContentError) Error() string { return e.Err.Error() }
func (e *ContentError) Unwrap() error { return e.Err }

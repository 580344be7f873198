package client

import (
	"cmp"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/google/uuid"

	"apdugate/agent/api"
	"apdugate/agent/receipt"
	"apdugate/scenario"
	"apdugate/scenario/envelope"
)

// CMSSigner wraps a DER scenario in CMS SignedData. [*apdugate/scenario/sign.Signer] is one.
type CMSSigner interface {
	CMS(content []byte) ([]byte, error)
}

// JWTSigner turns a scenario into a JWT. [*apdugate/scenario/sign.Signer] is one.
type JWTSigner interface {
	JWT(scenario.Scenario) (string, error)
}

// SessionOptions tunes a session.
type SessionOptions struct {
	// TimeSpan is how long the gateway keeps the card locked between two
	// scenarios. The default is 10 seconds, and the most is 32.767.
	TimeSpan time.Duration
	// CAN is the six digits printed on a contactless eGK. Other cards ignore it.
	CAN string
	// KeepReceipt has the session keep each scenario that has commands, with its reply, for [Session.Receipt].
	// It needs a client that seals.
	KeepReceipt bool
}

// ErrSessionOver reports the use of a session that has ended, or whose counter is in doubt.
var ErrSessionOver = errors.New("the session is over")

// Session is a locked card. It is for one goroutine at a time.
type Session struct {
	client   *Client
	target   Target
	timeSpan time.Duration
	usesJWT  bool
	sign     func(scenario.Scenario) (string, error)

	id      uuid.UUID
	bootID  string
	counter int
	state   state

	keepsReceipt bool
	receipt      receipt.Receipt
}

type state int

const (
	live state = iota
	// unsure follows a scenario without a reply: the counter may have moved.
	unsure
	ended
)

// These codes say that the session is gone, or end it.
var endingCodes = []scenario.Code{
	scenario.CodeCardLost, scenario.CodeCardTimeout, scenario.CodeResultTooLarge, scenario.CodePACE,
	scenario.CodeTooLate, scenario.CodeUnknownSession, scenario.CodeUnknownHandle, scenario.CodeLocked,
}

func (c *Client) newSession(target Target, options SessionOptions) *Session {
	return &Session{
		client:       c,
		target:       target,
		timeSpan:     cmp.Or(options.TimeSpan, 10*time.Second),
		keepsReceipt: options.KeepReceipt,
	}
}

// Open locks a card for CMS-signed scenarios. If the caller's last session on
// that card timed out, Open takes the 4287 for it and asks again.
func (c *Client) Open(ctx context.Context, target Target, signer CMSSigner, options SessionOptions) (*Session, error) {
	s := c.newSession(target, options)
	s.sign = func(sc scenario.Scenario) (string, error) {
		sc.SessionID = s.id[:]
		content, err := sc.MarshalBinary()
		if err != nil {
			return "", err
		}
		signed, err := signer.CMS(content)
		return base64.StdEncoding.EncodeToString(signed), err
	}
	opener, err := s.sign(scenario.Scenario{TimeSpan: s.timeSpan})
	if err != nil {
		return nil, err
	}
	request := api.Request{Op: api.SecureSendAPDU, SignedScenario: opener, CAN: options.CAN}
	if err = s.open(ctx, request); errors.Is(err, scenario.CodeTooLate) {
		err = s.open(ctx, request)
	}
	if err != nil {
		return nil, err
	}
	s.counter = 1
	return s, nil
}

// Start locks a card for JWT scenarios, by StartCardSession. signer may be nil
// if all scenarios come signed, through [Session.Forward].
func (c *Client) Start(ctx context.Context, target Target, signer JWTSigner, options SessionOptions) (*Session, error) {
	s := c.newSession(target, options)
	s.usesJWT = true
	s.sign = func(sc scenario.Scenario) (string, error) {
		if signer == nil {
			return "", errors.New("this session has no signer and can only forward")
		}
		sc.SessionID = []byte(s.ID())
		return signer.JWT(sc)
	}
	if err := s.open(ctx, api.Request{Op: api.StartCardSession, CAN: options.CAN}); err != nil {
		return nil, err
	}
	return s, nil
}

func (s *Session) open(ctx context.Context, request api.Request) error {
	if s.keepsReceipt && s.client.sealer == nil {
		return errReceiptNeedsSealing
	}
	reply, err := s.send(ctx, request, false)
	if err != nil {
		return err
	}
	if s.id, err = uuid.Parse(reply.SessionID); err != nil {
		return fmt.Errorf("the gateway's session id: %w", err)
	}
	// From here on a second card within reach does not make our calls ambiguous.
	s.target.CardHandle = cmp.Or(reply.CardHandle, s.target.CardHandle)
	s.bootID = reply.BootID
	return nil
}

func (s *Session) send(ctx context.Context, request api.Request, hasCommands bool) (api.Reply, error) {
	request.Context = s.target.Context
	request.CardHandle = s.target.CardHandle
	commands := func() bool { return hasCommands }
	got, err := s.client.do(ctx, s.target.Device, request, stakes{commands: commands, bootID: s.bootID})
	if s.keepsReceipt && hasCommands && got.proof.Reply != "" { // which leaves out the opener, and so the CAN
		s.receipt.Exchanges = append(s.receipt.Exchanges, got.proof)
	}
	return got.reply, err
}

// Receipt returns what [SessionOptions.KeepReceipt] has kept so far. It holds the commands and the responses.
func (s *Session) Receipt() receipt.Receipt {
	return receipt.Receipt{Exchanges: slices.Clone(s.receipt.Exchanges)}
}

// ID returns the session's id, for whoever signs its scenarios.
func (s *Session) ID() string { return s.id.String() }

// CardHandle returns the handle of the session's card.
func (s *Session) CardHandle() string { return s.target.CardHandle }

// Run signs and runs one scenario. An empty one keeps the session alive.
//
// The responses so far come back with any error. After an unexpected status word
// ([scenario.CodeUnexpectedStatus]) or a refusal the session goes on.
func (s *Session) Run(ctx context.Context, elements scenario.Scenario7816) (scenario.ResultList, error) {
	return s.signAndRun(ctx, scenario.Scenario{Counter: s.counter, TimeSpan: s.timeSpan, Elements: elements})
}

// Finish is [Session.Run] for the last scenario. It ends the session in the same round trip.
func (s *Session) Finish(ctx context.Context, elements scenario.Scenario7816) (scenario.ResultList, error) {
	return s.signAndRun(ctx, scenario.Scenario{Counter: s.counter, Elements: elements})
}

// Forward runs a scenario that someone else signed for this session, such as a PoPP service's JWT.
func (s *Session) Forward(ctx context.Context, signed string) (scenario.ResultList, error) {
	e, err := envelope.Parse([]byte(signed), envelope.Beside{})
	if err != nil {
		return nil, err
	}
	content, _ := e.Scenario() // the gateway is the judge of its faults
	return s.run(ctx, signed, content)
}

func (s *Session) signAndRun(ctx context.Context, content scenario.Scenario) (scenario.ResultList, error) {
	signed, err := s.sign(content)
	if err != nil {
		return nil, err
	}
	return s.run(ctx, signed, content)
}

func (s *Session) run(ctx context.Context, signed string, content scenario.Scenario) (scenario.ResultList, error) {
	if s.state != live {
		return nil, ErrSessionOver
	}
	reply, err := s.send(ctx, api.Request{Op: api.SecureSendAPDU, SignedScenario: signed}, len(content.Elements) > 0)
	ran := reply.Status == api.OK || reply.Status == api.Warning
	isPlainRefusal := reply.Status == "" && errors.Is(err, scenario.CodeNotSealed)
	switch {
	case ran && content.TimeSpan > 0:
		s.counter++
	case reply.InDoubt && reply.SessionID == "", errors.Is(err, ErrNoReply), isPlainRefusal:
		s.state = unsure
	case ran, slices.Contains(endingCodes, reply.Code), s.usesJWT && reply.Code == scenario.CodeJWTWrongCounter:
		s.state = ended
	}
	results, decodeErr := reply.Results()
	return results, cmp.Or(err, decodeErr)
}

// Close frees the card at once, where the timer would do so later. It returns
// nil if the session is already over, and so suits a defer.
func (s *Session) Close(ctx context.Context) error {
	if s.state == ended {
		return nil
	}
	var err error
	if s.usesJWT {
		_, err = s.send(ctx, api.Request{Op: api.StopCardSession, SessionID: s.ID()}, false)
	} else {
		err = s.sendCloser(ctx, s.counter)
		if s.state == unsure && errors.Is(err, scenario.CodeInvalidContent) {
			err = s.sendCloser(ctx, s.counter+1)
		}
	}
	code := scenario.CodeOf(err)
	if err != nil && code != scenario.CodeInvalidContent && !slices.Contains(endingCodes, code) {
		return err
	}
	s.state = ended
	return nil
}

func (s *Session) sendCloser(ctx context.Context, counter int) error {
	signed, err := s.sign(scenario.Scenario{Counter: counter})
	if err == nil {
		_, err = s.send(ctx, api.Request{Op: api.SecureSendAPDU, SignedScenario: signed}, false)
	}
	return err
}

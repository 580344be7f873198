package request

import (
	"cmp"
	"encoding/hex"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/internal/access"
	"apdugate/agent/internal/describe"
	"apdugate/agent/internal/repeats"
	"apdugate/agent/internal/session"
	"apdugate/agent/internal/verified"
	"apdugate/scenario"
	"apdugate/scenario/envelope"
)

var (
	errIDInUse  = malformed("this id was used for another request within the last %v", repeats.Window)
	errMustSeal = scenario.Errorf(scenario.CodeNotSealed,
		"this client has to seal its requests; give it the gateway's CA")
	errReplyForgotten = scenario.Errorf(scenario.CodeResultTooLarge,
		"this request was answered before, and its reply is no longer held")
)

// exchange is one request on its way to its reply.
type exchange struct {
	*sender
	rules access.Rules
	began time.Time

	op        api.Op
	signed    *verified.Signed // nil without a scenario
	sessionID []byte

	// These are for the log.
	signature signatureState
	responses int
}

func (p *Path) newExchange(client string) *exchange {
	return &exchange{
		sender: &sender{path: p, client: client},
		rules:  p.parts.Settings.Access(),
		began:  time.Now(),
	}
}

// cameBefore is known of sealed requests only.
func (x *exchange) cameBefore() bool { return x.sealed != nil && x.sealed.CameBefore }

// account keeps plain requests, which the broker can write, from pushing sealed ones out of the memory.
func (x *exchange) account() string {
	if x.sealed != nil {
		return x.client + " sealed"
	}
	return x.client
}

func (x *exchange) lane() string {
	if x.rules.Knows(x.client) {
		return x.client
	}
	return strangers
}

func (x *exchange) hasJWT() bool { return x.signed != nil && x.signed.Claims.Format == envelope.JWT }

func (x *exchange) sessionNamedIn(r request) []byte {
	switch {
	case x.signed != nil:
		return x.signed.Claims.SessionID
	case r.Op == api.StopCardSession:
		return []byte(r.SessionID)
	}
	return nil
}

func (x *exchange) engineOp() (session.Op, error) {
	switch x.op {
	case api.StartCardSession:
		return session.Start, nil
	case api.StopCardSession:
		return session.Stop, nil
	case api.SecureSendAPDU:
		if x.hasJWT() {
			return session.RunJWT, nil
		}
		return session.RunDER, nil
	case api.GetCards:
	}
	return 0, scenario.Errorf(scenario.CodeInternal, "%s is not an operation on a card", x.op)
}

func (x *exchange) cardsInReach(caller session.Caller) []api.Card {
	cards := []api.Card{}
	for _, view := range x.path.parts.Engine.Cards() {
		if x.rules.Reaches(caller, view.Reader) != nil {
			continue
		}
		card := describe.Card(view)
		card.Fault = cmp.Or(x.path.parts.Readers.FaultOf(view.Reader), card.Fault)
		cards = append(cards, card)
	}
	return cards
}

func (x *exchange) replyOf(outcome session.Outcome) api.Reply {
	reply := api.Reply{SessionID: outcome.SessionID, CardHandle: outcome.Handle, InDoubt: outcome.InDoubt}
	wasRefused := outcome.SessionID == ""
	switch {
	case wasRefused, x.signed == nil:
	case x.hasJWT():
		reply.TimeSpan = new(int(x.signed.Claims.TimeSpan.Milliseconds()))
		reply.Responses = []string{}
		for _, response := range outcome.Results {
			reply.Responses = append(reply.Responses, hex.EncodeToString(response))
		}
	default:
		reply.ResultList, _ = outcome.Results.MarshalBinary() // drivers return no response without a status word
	}
	return reply
}

func verdictOf(code scenario.Code) api.Verdict {
	switch code {
	case 0:
		return api.OK
	case scenario.CodeUnexpectedStatus:
		return api.Warning
	default:
		return api.Error
	}
}

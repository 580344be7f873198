// Package request takes a request from the broker to its reply:
//
//	unseal ─► parse ─► repeat ─► admit ─► verify ─► run ─► reply
//
// This file is that path, from top to bottom. Nothing on it waits for a card or the network, and nothing that a
// card says goes anywhere but into the reply to the client that asked.
package request

import (
	"context"
	"runtime"

	"apdugate/agent/api"
	"apdugate/agent/internal/link"
	"apdugate/agent/internal/repeats"
	"apdugate/agent/internal/seal"
	"apdugate/agent/internal/session"
	"apdugate/agent/internal/stall"
	"apdugate/agent/internal/verified"
	"apdugate/scenario"
)

// Receive handles one message from the broker.
func (p *Path) Receive(m link.Message) {
	p.stalls.ExpectWithin(stall.Margin)
	defer p.stalls.Idle()
	client, isRequest := p.senderOf(m)
	if !isRequest {
		return
	}
	x := p.newExchange(client)
	if !seal.LooksSealed(m.Payload) {
		x.answer(m.Payload)
		return
	}
	if err := p.unsealing.add(x.lane(), len(m.Payload), func() { x.unseal(m.Payload) }); err != nil {
		x.refusePlainly(m.Payload, err)
	}
}

// unseal runs in the client's lane. From here on, sealed and plain requests go one way.
func (x *exchange) unseal(message []byte) {
	payload, sealed, err := x.path.parts.Sealing.Open(x.client, message)
	if err != nil {
		x.refusePlainly(message, err)
		return
	}
	x.sealed = sealed
	x.rules = x.path.parts.Settings.Access() // it may have waited across a reload
	x.answer(payload)
}

func (x *exchange) refusePlainly(message []byte, cause error) {
	x.id = seal.Digest(message)
	x.reply(api.Reply{}, scenario.Errorf(scenario.CodeNotSealed, "%s", scenario.MessageOf(cause)))
}

func (x *exchange) answer(payload []byte) {
	if err := x.serve(payload); err != nil {
		mayHaveRun := x.cameBefore() && x.op != "" // an earlier copy may have met other rules
		x.reply(api.Reply{InDoubt: mayHaveRun}, err)
	}
}

// serve has the request answered, or returns the error to refuse it with.
func (x *exchange) serve(payload []byte) error {
	r, err := x.parse(payload)
	if x.sealed == nil && x.rules.MustSeal(x.client) {
		return errMustSeal
	}
	if err != nil {
		return err
	}
	if x.isRepeat(r, payload) {
		return nil
	}
	if err := x.openEnvelope(r); err != nil {
		return err
	}
	caller, err := x.admit(r)
	if err != nil {
		return err
	}
	if r.Op == api.GetCards {
		x.reply(api.Reply{Cards: x.cardsInReach(caller)}, nil)
		return nil
	}
	return x.run(r, caller)
}

// parse is row 1 of TAB_KON_271. Even a request that fails it gets an id.
func (x *exchange) parse(payload []byte) (request, error) {
	r, err := parseRequest(payload)
	x.id = r.ID
	if err != nil {
		return r, err // its op may be anything, of any length
	}
	x.op = r.Op
	return r, nil
}

// isRepeat answers a request that came before, and has a new one remembered.
func (x *exchange) isRepeat(r request, payload []byte) bool {
	if r.bare != nil || !x.rules.Knows(x.client) {
		return false
	}
	verdict, ticket, reply := x.path.repeats.Begin(x.account(), x.id, payload)
	switch verdict {
	case repeats.New:
		x.ticket = ticket
		if !x.cameBefore() {
			return false
		}
		x.reply(api.Reply{InDoubt: true}, errReplyForgotten)
	case repeats.Answered:
		x.publishAgain(ticket, reply)
	case repeats.Conflict:
		x.reply(api.Reply{InDoubt: x.cameBefore()}, errIDInUse)
	case repeats.Forgotten:
		x.reply(api.Reply{InDoubt: true}, errReplyForgotten)
	case repeats.Running:
	}
	return true
}

// openEnvelope is the costly part of row 1, which a repeat is spared.
func (x *exchange) openEnvelope(r request) (err error) {
	if r.Op == api.SecureSendAPDU {
		x.signed, err = r.signedScenario()
	}
	x.sessionID = x.sessionNamedIn(r)
	x.named = session.IDIn(x.sessionID)
	return err
}

// admit is row 2. Whether the caller reaches the card is asked once the engine has found it.
func (x *exchange) admit(r request) (session.Caller, error) {
	if x.op == api.StopCardSession || x.hasJWT() {
		return x.rules.AdmitClient(x.client, r.Context)
	}
	return x.rules.Admit(x.client, r.Context)
}

// verify is rows 4 and 5. The engine calls it in the client's turn, where a slow responder holds up nobody else.
func (x *exchange) verify(ctx context.Context) (verified.Scenario, error) {
	s, err := x.signed.Verify(ctx, x.path.parts.Signers)
	x.noteSigner(err)
	return s, err
}

// run leaves row 3, and 6 onwards, to the session engine.
func (x *exchange) run(r request, caller session.Caller) error {
	op, err := x.engineOp()
	if err != nil {
		return err
	}
	caller.Sealed = x.sealed != nil
	release, err := x.path.backlog.reserve(x.client, r.size)
	if err != nil {
		return err
	}
	x.path.parts.Engine.Submit(&session.Call{
		Op:        op,
		Caller:    caller,
		Handle:    r.CardHandle,
		CAN:       r.CAN,
		SessionID: x.sessionID,
		Verify:    x.verify,
		Reply: func(outcome session.Outcome) {
			release()
			x.responses = len(outcome.Results)
			x.reply(x.replyOf(outcome), outcome.Err)
		},
	})
	return nil
}

// reply is called once for each request that is not a repeat.
func (x *exchange) reply(reply api.Reply, err error) {
	reply.ID = x.id
	reply.BootID = x.path.parts.BootID
	reply.Code = scenario.CodeOf(err)
	reply.Message = scenario.MessageOf(err)
	reply.Status = verdictOf(reply.Code)
	x.publish(reply)
	runtime.Gosched() // lets the reply leave before the log is written
	x.record(reply)
}

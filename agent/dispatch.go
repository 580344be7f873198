package agent

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/internal/link"
	"apdugate/agent/internal/repeats"
	"apdugate/agent/internal/session"
	"apdugate/scenario"
	"apdugate/scenario/certs"
	"apdugate/scenario/envelope"
	"apdugate/scenario/trust"
)

// receive handles one message from the broker. It never waits for a card or the network.
func (a *Agent) receive(m link.Message) {
	a.pulses.receiving.ExpectWithin(loopSlack)
	defer a.pulses.receiving.Idle()
	client := m.Topic[strings.LastIndexByte(m.Topic, '/')+1:]
	switch {
	case m.Topic != a.device.Request(client) || len(client) > maxFieldSize:
		return // a broker that sends what we did not ask for
	case m.Retained:
		a.log.Warn("ignored a retained request; clear it with an empty retained message", "client", client)
		return
	}
	r, err := parseRequest(m.Payload)
	x := &exchange{agent: a, client: client, id: r.ID, op: r.Op, began: time.Now()}
	if err != nil {
		x.op = "" // it may be anything, of any length
		x.finish(api.Reply{}, err)
		return
	}
	rules := a.settings.Load().access
	if r.bare == nil && rules.knows(client) && x.isRepeat(m.Payload) {
		return
	}
	if err := x.dispatch(r, rules); err != nil {
		x.finish(api.Reply{}, err)
	}
}

// isRepeat answers a request that came before, and has a new one remembered.
func (x *exchange) isRepeat(payload []byte) bool {
	verdict, ticket, reply := x.agent.repeats.Begin(x.client, x.id, payload)
	switch verdict {
	case repeats.New:
		x.ticket = ticket
		return false
	case repeats.Answered:
		x.publishAgain(ticket, reply)
	case repeats.Conflict:
		x.finish(api.Reply{}, malformed("this id was used for another request within the last %v", repeats.Window))
	case repeats.Forgotten:
		x.finish(api.Reply{InDoubt: true}, scenario.Errorf(scenario.CodeResultTooLarge, "this request was answered before, and its reply is no longer held"))
	case repeats.Running:
	}
	return true
}

// dispatch has the request answered, or returns the error to refuse it with.
func (x *exchange) dispatch(r request, rules accessRules) (err error) {
	call := &session.Call{Handle: r.CardHandle, CAN: r.CAN}
	admit := rules.admit
	switch r.Op {
	case api.GetCards:
		return x.listCards(r, rules)
	case api.StartCardSession:
		call.Op = session.Start
	case api.StopCardSession:
		call.Op, call.Scenario.SessionID, admit = session.Stop, []byte(r.SessionID), rules.admitClient
		x.named = session.IDIn(call.Scenario.SessionID)
	case api.SecureSendAPDU:
		if err := x.unpack(r, call); err != nil {
			return err
		}
		if call.Op == session.RunJWT {
			admit = rules.admitClient
		}
	}
	if call.Caller, err = admit(x.client, r.Context); err != nil {
		return err
	}
	release, err := x.agent.backlog.reserve(x.client, r.size)
	if err != nil {
		return err
	}
	call.Reply = func(outcome session.Outcome) {
		release()
		x.finishCall(call, outcome)
	}
	x.agent.engine.Submit(call)
	return nil
}

// unpack puts the scenario into the call, with the means to verify it.
func (x *exchange) unpack(r request, call *session.Call) error {
	signed, err := r.envelope()
	if err != nil {
		return err
	}
	if call.Op = session.RunDER; signed.Format == envelope.JWT {
		call.Op = session.RunJWT
	}
	if call.Scenario, call.ContentErr = signed.Scenario(); errors.Is(call.ContentErr, scenario.CodeMalformed) {
		return call.ContentErr // over a limit
	}
	x.named = session.IDIn(call.Scenario.SessionID)
	// Decoded elements can take many times their bytes, so they do not wait with the call.
	call.Scenario.Elements = nil
	call.Verify = func(ctx context.Context) error {
		err := signed.Verify(ctx, x.agent.verifier)
		if signer := signed.Credentials.Signer; signer != nil {
			x.claimedSigner = fmt.Sprintf("%.64s", certs.Name(signer))
			x.agent.lastSigner.Store(&trust.Credentials{Signer: signer, Intermediates: signed.Credentials.Intermediates})
		}
		if err != nil {
			return err
		}
		verified, _ := signed.Scenario() // its error is in ContentErr
		call.Scenario.Elements, x.signer = verified.Elements, certs.Name(signed.Credentials.Signer)
		return nil
	}
	return nil
}

func (x *exchange) listCards(r request, rules accessRules) error {
	caller, err := rules.admit(x.client, r.Context)
	if err != nil {
		return err
	}
	cards := []api.Card{}
	for _, view := range x.agent.engine.Cards() {
		if rules.reaches(caller, view.Reader) == nil {
			card := describeCard(view)
			card.Fault = cmp.Or(x.agent.hardware.faultOf(view.Reader), card.Fault)
			cards = append(cards, card)
		}
	}
	x.finish(api.Reply{Cards: cards}, nil)
	return nil
}

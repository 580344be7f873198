package agent

import (
	"cmp"
	"encoding/json"
	"errors"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/internal/link"
	"apdugate/agent/internal/repeats"
	"apdugate/scenario"
)

// What the gateway publishes, and what it does when a broker will not take that.

const (
	smallReply = 4 << 10
	// slowCrossing is when our own client first asks again.
	slowCrossing = time.Second
)

func (a *Agent) onLostMessage(m link.Message, cause error) {
	a.meters.dropped(1)
	a.log.Warn("dropped a message", "topic", m.Topic, "reason", cause)
}

// publish sends a request's reply. The request counts as running until the broker has that,
// so that no repeat is taken for a new request, or adds a copy to a line that is slow already.
func (x *exchange) publish(reply api.Reply) {
	m := x.message(encode(reply), reply.SessionID)
	outline := api.Reply{SessionID: reply.SessionID, CardHandle: reply.CardHandle, InDoubt: reply.InDoubt || reply.SessionID != ""}
	first := m
	first.Acknowledged = func(took time.Duration) {
		x.publishCopies(m, x.ticket.Finish(m.Payload)-1, took)
	}
	first.Undeliverable = func(cause error) {
		if isDroppedForGood(m, cause) {
			x.ticket.Finish(m.Payload)
			return
		}
		refusal := x.refusal(outline, cause)
		x.agent.engine.Abandon(outline.SessionID, func() { // 9002 ends a session
			x.publishCopies(refusal, x.ticket.Finish(refusal.Payload), 0)
		})
	}
	x.agent.outbox.Add(first)
}

// publishAgain answers a repeat with the stored reply.
func (x *exchange) publishAgain(ticket *repeats.Ticket, payload []byte) {
	if !ticket.BeginCopy() {
		return
	}
	var stored struct{ SessionID string }
	_ = json.Unmarshal(payload, &stored) // we have encoded it
	m := x.message(payload, stored.SessionID)
	again := m
	again.Acknowledged = func(took time.Duration) { x.publishCopies(m, ticket.EndCopy(), took) }
	again.Undeliverable = func(cause error) {
		waiters := ticket.EndCopy()
		if !isDroppedForGood(m, cause) {
			x.publishCopies(x.refusal(api.Reply{InDoubt: true}, cause), 1+waiters, 0)
		}
	}
	x.agent.outbox.Add(again)
}

// publishCopies leaves them out where the first was slow to cross. Whoever has asked meanwhile gets that one.
func (x *exchange) publishCopies(m link.Message, count int, took time.Duration) {
	if len(m.Payload) > smallReply && took >= slowCrossing {
		return
	}
	for range count {
		x.agent.outbox.Add(m)
	}
}

// isDroppedForGood reports a small reply that has found no room, which its refusal would not find either.
func isDroppedForGood(m link.Message, cause error) bool {
	return errors.Is(cause, link.ErrNoRoom) && len(m.Payload) <= smallReply
}

func (x *exchange) refusal(reply api.Reply, cause error) link.Message {
	reply.ID = x.id
	reply.BootID = x.agent.bootID
	reply.Status = api.Error
	reply.Code = scenario.CodeResultTooLarge
	reply.Message = "the reply cannot be delivered: " + cause.Error()
	return x.message(encode(reply), reply.SessionID)
}

// message keeps a reply behind those with its id, and those of the session that it is about.
func (x *exchange) message(payload []byte, sessionID string) link.Message {
	series := []string{"request " + x.id}
	if id := cmp.Or(sessionID, x.named); id != "" {
		series = append(series, "session "+id)
	}
	return link.Message{Topic: x.agent.device.Reply(x.client), Payload: payload, Series: series}
}

// publishEvent has the spool go on after an event that the broker will not take, and reports the loss.
func (a *Agent) publishEvent(payload []byte, delivered func()) {
	var event struct{ Topic api.EventTopic }
	_ = json.Unmarshal(payload, &event) // we have encoded it
	a.outbox.Add(link.Message{
		Topic: a.device.Event(event.Topic), Payload: payload, Delivered: delivered,
		Undeliverable: func(error) {
			delivered()
			if event.Topic != api.EventsDropped {
				a.emit(api.EventsDropped, api.Parameters{Count: 1})
			}
		},
	})
}

// publishStatus says at least that the gateway is online, where the broker does not take it all.
func (a *Agent) publishStatus() {
	whole := a.statusMessage(a.status())
	whole.Undeliverable = func(error) {
		const why = "the broker does not take the whole status; raise its packet limit"
		a.outbox.Add(a.statusMessage(api.Status{Online: true, Readers: []api.Reader{}, Warnings: []string{why}}))
	}
	a.outbox.Add(whole)
}

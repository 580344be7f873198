package agent

import (
	"encoding/json"
	"errors"

	"apdugate/agent/api"
	"apdugate/agent/internal/link"
	"apdugate/scenario"
)

// What the gateway publishes, and what it does when a broker will not take that.

func (a *Agent) onLostMessage(m link.Message, cause error) {
	a.meters.dropped(1)
	a.log.Warn("dropped a message", "topic", m.Topic, "reason", cause)
}

// publish sends a reply. Those of one session stay in order.
func (x *exchange) publish(payload []byte, sessionID string) {
	x.agent.outbox.Add(link.Message{
		Topic: x.agent.device.Reply(x.client), Payload: payload, Series: sessionID,
		Undeliverable: func(cause error) { x.refuseInstead(payload, cause) },
	})
}

// refuseInstead answers 9002 for a reply that cannot be delivered. That code ends the session.
func (x *exchange) refuseInstead(undelivered []byte, cause error) {
	const smallReply = 8 << 10
	if errors.Is(cause, link.ErrNoRoom) && len(undelivered) <= smallReply { // the refusal would need the same room
		return
	}
	var first struct {
		SessionID, CardHandle string
		InDoubt               bool
	}
	_ = json.Unmarshal(undelivered, &first) // we have encoded it
	refusal := encode(api.Reply{
		ID: x.id, BootID: x.agent.bootID, SessionID: first.SessionID, CardHandle: first.CardHandle,
		Status: api.Error, Code: scenario.CodeResultTooLarge, Message: "the reply cannot be delivered: " + cause.Error(),
		InDoubt: first.InDoubt || first.SessionID != "",
	})
	x.ticket.Replace(refusal)
	x.agent.engine.Abandon(first.SessionID, func() {
		x.agent.outbox.Add(link.Message{Topic: x.agent.device.Reply(x.client), Payload: refusal})
	})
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

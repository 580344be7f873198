package request

import (
	"cmp"
	"errors"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/internal/describe"
	"apdugate/agent/internal/link"
	"apdugate/agent/internal/repeats"
	"apdugate/agent/internal/sealing"
	"apdugate/scenario"
)

const (
	smallReply = 4 << 10
	// slowCrossing is when our own client first asks again.
	slowCrossing = time.Second
)

// sender gets a reply to the client, or else tells the client that the broker will not take it.
// It lives until the broker has the reply, so it holds nothing that points into the request.
type sender struct {
	path   *Path
	client string
	id     string
	// named is the session that the request names, if any.
	named  string
	ticket *repeats.Ticket  // nil for a request that is not remembered
	sealed *sealing.Request // nil for a plain one
}

// publish sends a request's reply. The request counts as running until the broker has that,
// so that no repeat is taken for a new request, or adds a copy to a line that is slow already.
func (s *sender) publish(reply api.Reply) {
	s.ticket.SetSession(reply.SessionID)
	m := s.message(s.encode(reply), reply.SessionID)
	outline := api.Reply{
		SessionID:  reply.SessionID,
		CardHandle: reply.CardHandle,
		InDoubt:    reply.InDoubt || reply.SessionID != "",
	}
	first := m
	first.Acknowledged = func(took time.Duration) {
		wanted := s.ticket.Finish(m.Payload)
		s.publishCopies(m, wanted-1, took)
	}
	first.Undeliverable = func(cause error) {
		if isDroppedForGood(m, cause) {
			s.ticket.Finish(m.Payload)
			return
		}
		refusal := s.refusal(outline, cause)
		s.path.parts.Engine.Abandon(outline.SessionID, func() { // 9002 ends a session
			wanted := s.ticket.Finish(refusal.Payload)
			s.publishCopies(refusal, wanted, 0)
		})
	}
	s.path.parts.Outbox.Add(first)
}

// publishAgain answers a repeat with the stored reply.
func (s *sender) publishAgain(ticket *repeats.Ticket, payload []byte) {
	if !ticket.BeginCopy() {
		return
	}
	m := s.message(payload, ticket.Session())
	again := m
	again.Acknowledged = func(took time.Duration) {
		waiters := ticket.EndCopy()
		s.publishCopies(m, waiters, took)
	}
	again.Undeliverable = func(cause error) {
		waiters := ticket.EndCopy()
		if !isDroppedForGood(m, cause) {
			s.publishCopies(s.refusal(api.Reply{InDoubt: true}, cause), 1+waiters, 0)
		}
	}
	s.path.parts.Outbox.Add(again)
}

// publishCopies leaves them out where the first was slow to cross. Whoever has asked meanwhile gets that one.
func (s *sender) publishCopies(m link.Message, count int, took time.Duration) {
	if len(m.Payload) > smallReply && took >= slowCrossing {
		return
	}
	for range count {
		s.path.parts.Outbox.Add(m)
	}
}

// isDroppedForGood reports a small reply that has found no room, which its refusal would not find either.
func isDroppedForGood(m link.Message, cause error) bool {
	return errors.Is(cause, link.ErrNoRoom) && len(m.Payload) <= smallReply
}

func (s *sender) refusal(reply api.Reply, cause error) link.Message {
	reply.ID = s.id
	reply.BootID = s.path.parts.BootID
	reply.Status = api.Error
	reply.Code = scenario.CodeResultTooLarge
	reply.Message = "the reply cannot be delivered: " + cause.Error()
	return s.message(s.encode(reply), reply.SessionID)
}

// encode seals the reply to a sealed request. Should that fail, nothing of it goes out.
func (s *sender) encode(reply api.Reply) []byte {
	if s.sealed == nil {
		return describe.JSON(reply)
	}
	sealed, err := s.sealed.Seal(reply)
	if err != nil {
		s.path.parts.Log.Error("a reply could not be sealed", "client", s.client, "error", err)
		return describe.JSON(api.Reply{Status: api.Error, Code: scenario.CodeInternal, InDoubt: true})
	}
	return sealed
}

// message keeps a reply behind those with its id, and those of the session that it is about.
func (s *sender) message(payload []byte, sessionID string) link.Message {
	series := []string{"request " + s.id}
	if id := cmp.Or(sessionID, s.named); id != "" {
		series = append(series, "session "+id)
	}
	return link.Message{Topic: s.path.parts.Device.Reply(s.client), Payload: payload, Series: series}
}

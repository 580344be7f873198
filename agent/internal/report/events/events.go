// Package events makes the gateway's events of the news, numbers them, and keeps them until the broker has them.
package events

import (
	"context"
	"encoding/json"
	"log/slog"
	"sync"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/internal/describe"
	"apdugate/agent/internal/link"
	"apdugate/agent/internal/news"
	"apdugate/agent/internal/session"
	"apdugate/agent/internal/spool"
)

// Outbox queues messages for the broker.
type Outbox interface{ Add(link.Message) }

// Parts is what [Events] works with.
type Parts struct {
	Device   api.Device
	BootID   string
	StateDir string
	Outbox   Outbox
	News     news.Teller
	Log      *slog.Logger
}

// Events is a [news.Listener].
type Events struct {
	parts Parts
	spool *spool.Spool

	// mu keeps the events in the order of their numbers.
	mu   sync.Mutex
	last uint64
}

// Open starts to send what an earlier run has left.
func Open(parts Parts) *Events {
	e := &Events{parts: parts}
	e.spool = spool.Open(spool.Config{
		Folder:  parts.StateDir,
		Send:    e.publish,
		Dropped: e.reportLoss,
		Failed: func(err error) {
			parts.Log.Warn("events that wait for the broker would not outlast a restart", "error", err)
		},
	})
	return e
}

// Run keeps waiting events on the disk until ctx ends, and then writes all that are left.
func (e *Events) Run(ctx context.Context) { e.spool.Run(ctx) }

// Backlog returns how many events wait, and how many have been dropped and not yet reported.
func (e *Events) Backlog() (waiting, dropped int) { return e.spool.Backlog() }

// Hear implements [news.Listener].
func (e *Events) Hear(item news.Item) {
	switch item := item.(type) {
	case news.Started:
		e.emit(api.BootupComplete, api.Parameters{Version: item.Version})
	case news.Reader:
		e.hearReader(item)
	case news.Card:
		e.hearCard(item)
	case news.Maintenance:
		parameters := parametersOf(item.Card)
		parameters.Reader = item.Card.Reader
		parameters.SessionID = item.SessionID
		parameters.User = item.User
		e.emit(item.Topic, parameters)
	case news.Link:
		e.spool.SetAway(item.Err != nil)
	}
}

func (e *Events) hearReader(reader news.Reader) {
	topic := api.ReaderDisconnected
	if reader.Attached {
		topic = api.ReaderConnected
	}
	e.emit(topic, api.Parameters{Reader: reader.Name})
	e.parts.Log.Info("event", "topic", topic, "reader", reader.Name)
}

func (e *Events) hearCard(item news.Card) {
	topic, parameters := cardEvent(item)
	if topic == "" {
		return
	}
	e.emit(topic, parameters)
	if item.Kind != session.LateCallerTold { // the call's own line says 4287
		e.parts.Log.Info("event", "topic", topic, "reader", item.Card.Reader, "type", item.Card.Type)
	}
	if item.Err != nil {
		e.parts.Log.Warn("the card cannot be used for now", "reader", item.Card.Reader, "error", item.Err)
	}
}

// cardEvent returns no topic for what only the status shows.
func cardEvent(item news.Card) (api.EventTopic, api.Parameters) {
	parameters := parametersOf(item.Card)
	switch item.Kind {
	case session.Inserted:
		parameters.Reader = item.Card.Reader
		return api.CardInserted, parameters
	case session.Removed:
		parameters.Reader = item.Card.Reader
		return api.CardRemoved, parameters
	case session.ScenarioTimedOut, session.LateCallerTold:
		parameters.Value = new(item.Kind == session.ScenarioTimedOut)
		return api.ScenarioTimeout, parameters
	case session.StartTimedOut:
		parameters.SessionID = item.SessionID
		parameters.Timer = "Konnektor"
		return api.SessionTimeout, parameters
	case session.SessionTimedOut:
		parameters.SessionID = item.SessionID
		parameters.Timer = "PoPP"
		return api.SessionTimeout, parameters
	case session.Changed, session.LocalTimedOut:
	}
	return "", parameters
}

func parametersOf(card session.CardView) api.Parameters {
	return api.Parameters{CardHandle: card.Handle, CardType: string(card.Type)}
}

func (e *Events) emit(topic api.EventTopic, parameters api.Parameters) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.last++
	event := api.Event{
		Topic:      topic,
		Type:       "Op",
		Severity:   "Info",
		Time:       time.Now().UTC().Truncate(time.Millisecond),
		BootID:     e.parts.BootID,
		Seq:        e.last,
		Parameters: parameters,
	}
	e.spool.Add(describe.JSON(event))
	e.parts.News.Tell(news.Event(event))
}

// publish has the spool go on after an event that the broker will not take, and reports the loss.
func (e *Events) publish(payload []byte, delivered func()) {
	var event struct{ Topic api.EventTopic }
	_ = json.Unmarshal(payload, &event) // we have encoded it
	e.parts.Outbox.Add(link.Message{
		Topic:     e.parts.Device.Event(event.Topic),
		Payload:   payload,
		Delivered: delivered,
		Undeliverable: func(error) {
			delivered()
			if event.Topic != api.EventsDropped {
				e.emit(api.EventsDropped, api.Parameters{Count: 1})
			}
		},
	})
}

func (e *Events) reportLoss(count int) {
	e.parts.Log.Warn("events were lost while the broker was away", "count", count)
	e.parts.News.Tell(news.Dropped{Count: count})
	e.emit(api.EventsDropped, api.Parameters{Count: count})
}

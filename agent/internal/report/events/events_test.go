package events_test

import (
	"encoding/json"
	"errors"
	"log/slog"
	"slices"
	"testing"

	"apdugate/agent/api"
	"apdugate/agent/internal/news"
	"apdugate/agent/internal/news/newstest"
	"apdugate/agent/internal/report/events"
	"apdugate/agent/internal/session"
)

func open(t *testing.T, out *newstest.Recorder) *events.Events {
	return events.Open(events.Parts{Device: "gw", BootID: "boot", StateDir: t.TempDir(), Outbox: out, News: out, Log: slog.New(slog.DiscardHandler)})
}

// deliver plays the broker, and returns a summary of each event.
func deliver(t *testing.T, out *newstest.Recorder, firstSeq uint64) (summaries []string) {
	for messages := out.TakeMessages(); len(messages) > 0; messages = out.TakeMessages() {
		for _, m := range messages {
			var event api.Event
			err := json.Unmarshal(m.Payload, &event)
			if err != nil || event.Seq != firstSeq+uint64(len(summaries)) || m.Topic != api.Device("gw").Event(event.Topic) {
				t.Errorf("got %s on %s", m.Payload, m.Topic)
			}
			summaries = append(summaries, event.Summary())
			m.Delivered()
		}
	}
	return summaries
}

func TestNewsBecomesNumberedEvents(t *testing.T) {
	var out newstest.Recorder
	e := open(t, &out)
	card := session.CardView{Handle: "h", Reader: "front", Type: session.EGK}
	for _, item := range []news.Item{
		news.Started{Version: "1.0"},
		news.Reader{Name: "front", Attached: true},
		news.Card{Kind: session.Inserted, Card: card},
		news.Card{Kind: session.Changed, Card: card},
		news.Answered{Client: "practice"},
		news.Card{Kind: session.LateCallerTold, Card: card},
		news.Card{Kind: session.StartTimedOut, Card: card},
		news.Maintenance{Topic: api.MaintenanceStarted, User: "root", Card: card},
	} {
		e.Hear(item)
	}
	want := []string{
		"BOOTUP/BOOTUP_COMPLETE 1.0", "CT/CONNECTED front", "CARD/INSERTED eGK front",
		"CARD/SecureSendAPDU/TIMEOUT eGK (its owner has been told)", "CARD/SESSION/TIMEOUT eGK Konnektor",
		"MAINTENANCE/STARTED eGK front by root",
	}
	if got := deliver(t, &out, 1); !slices.Equal(got, want) || len(newstest.All[news.Event](&out)) != len(want) {
		t.Errorf("got %q", got)
	}
}

func TestAnEventThatTheBrokerRefusesIsReportedAsDropped(t *testing.T) {
	var out newstest.Recorder
	e := open(t, &out)
	e.Hear(news.Started{})
	out.TakeMessages()[0].Undeliverable(errors.New("too large"))
	got := deliver(t, &out, 2)
	if waiting, _ := e.Backlog(); !slices.Equal(got, []string{"EVENTS/DROPPED 1"}) || waiting != 0 {
		t.Errorf("got %q, and %d wait", got, waiting)
	}
}

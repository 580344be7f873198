package metrics_test

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"apdugate/agent/api"
	"apdugate/agent/control"
	"apdugate/agent/internal/news"
	"apdugate/agent/internal/report/metrics"
)

type fixedStatus control.Status

func (s fixedStatus) Local() control.Status { return control.Status(s) }

func TestNewsIsCountedWithoutLabelsFromOutside(t *testing.T) {
	m := metrics.New(fixedStatus{Readers: []control.Reader{{Card: &api.Card{}}, {Fault: "stuck"}}}, nil)
	m.Hear(news.Answered{Client: "made-up", Op: api.GetCards, Code: 4021})
	m.Hear(news.Answered{Client: "made-up too", Op: api.GetCards, Code: 4021})
	m.Hear(news.Event{Topic: api.CardInserted})
	m.Hear(news.Dropped{Count: 3})
	page := httptest.NewRecorder()
	m.ServeHTTP(page, httptest.NewRequest(http.MethodGet, "/metrics", nil))
	for _, line := range []string{
		`apdugate_calls_total{op="GetCards",code="4021"} 2`, `apdugate_events_total{topic="CARD/INSERTED"} 1`,
		"apdugate_dropped_messages_total 3", "apdugate_readers 2", "apdugate_cards 1", "apdugate_faulty_readers 1",
	} {
		if !strings.Contains(page.Body.String(), line+"\n") {
			t.Errorf("%s is missing", line)
		}
	}
	if strings.Contains(page.Body.String(), "made-up") {
		t.Error("a client's name is a label")
	}
}

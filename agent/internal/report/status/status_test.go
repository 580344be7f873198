package status_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"apdugate/agent/api"
	"apdugate/agent/config"
	"apdugate/agent/control"
	"apdugate/agent/internal/news"
	"apdugate/agent/internal/news/newstest"
	"apdugate/agent/internal/report/status"
	"apdugate/agent/internal/session"
	"apdugate/agent/internal/settings"
	"apdugate/agent/internal/warnlog"
)

// gateway plays all the parts that a status asks.
type gateway struct {
	newstest.Recorder
	connected   bool
	readerFault string
	card        session.CardView
}

func (*gateway) Names() []string                 { return []string{"front"} }
func (g *gateway) FaultOf(string) string         { return g.readerFault }
func (*gateway) DriverFaults() []string          { return nil }
func (g *gateway) Cards() []session.CardView     { return []session.CardView{g.card} }
func (g *gateway) View() control.Broker          { return control.Broker{Connected: g.connected} }
func (*gateway) Backlog() (waiting, dropped int) { return 2, 1 }
func (*gateway) Warnings() []string              { return nil }
func (*gateway) Offer() (string, error)          { return "", nil }
func (*gateway) Recent() []warnlog.Entry         { return nil }

func statusOf(g *gateway) *status.Status {
	g.card.Reader = "front"
	cfg := config.Defaults()
	cfg.Access = []config.Access{{Client: "clinic", Readers: []string{"gone"}}}
	return status.New(status.Parts{
		Device: "gw", BootID: "boot", Settings: settings.NewStore(&settings.Settings{Config: cfg}),
		Readers: g, Cards: g, Link: g, Events: g, Trust: g, Sealing: g, Log: g, Outbox: g,
	})
}

func TestThePublicStatusNamesNoClientAndNoATR(t *testing.T) {
	g := &gateway{card: session.CardView{ATR: []byte{0xCA, 0xFE}, Locked: true}}
	g.card.Lock.Client = "clinic"
	s := statusOf(g)
	public := string(s.Online().Payload)
	if strings.Contains(public, "clinic") || strings.Contains(public, "cafe") || !strings.Contains(public, `"locked":true`) {
		t.Errorf("got %s", public)
	}
	local := s.Local()
	if local.Readers[0].Lock.Client != "clinic" || !strings.Contains(local.Warnings[0], "clinic") || local.Broker.WaitingEvents != 2 {
		t.Errorf("got %+v", local)
	}
}

func TestOnlyNewsThatItShowsMakesItStale(t *testing.T) {
	s := statusOf(&gateway{})
	s.Hear(news.Answered{})
	s.Hear(news.Update{Phase: api.UpdateOnTrial})
	if len(s.Stale()) > 0 || s.Local().Update.Phase != api.UpdateOnTrial {
		t.Error("it is stale, or has missed the update")
	}
	s.Hear(news.Lights{Warning: "an LED is dark"})
	if len(s.Stale()) == 0 || !strings.Contains(string(s.Online().Payload), "an LED is dark") {
		t.Error("it has missed the LED")
	}
}

func TestARefusedStatusStillSaysOnline(t *testing.T) {
	g := &gateway{}
	statusOf(g).Online().Undeliverable(errors.New("too large"))
	short := g.TakeMessages()[0]
	if text := string(short.Payload); !short.Retained || !strings.Contains(text, `"online":true`) || strings.Contains(text, "front") {
		t.Errorf("got %s", text)
	}
}

func TestSummary(t *testing.T) {
	for g, want := range map[*gateway]string{
		{connected: true}:                       "true false false",
		{}:                                      "false false true",
		{connected: true, readerFault: "stuck"}: "false false true",
		{connected: true, card: session.CardView{Locked: true}}:  "true true false",
		{connected: true, card: session.CardView{Fault: "mute"}}: "true false true",
	} {
		if got := fmt.Sprint(statusOf(g).Summary()); got != want {
			t.Errorf("%+v: got %s, want %s", g, got, want)
		}
	}
}

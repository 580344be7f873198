// Package status says how the gateway stands: briefly to the broker, and in full to those at the gateway.
package status

import (
	"os"
	"slices"
	"sync/atomic"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/control"
	"apdugate/agent/internal/describe"
	"apdugate/agent/internal/egress"
	"apdugate/agent/internal/link"
	"apdugate/agent/internal/news"
	"apdugate/agent/internal/reach"
	"apdugate/agent/internal/session"
	"apdugate/agent/internal/settings"
	"apdugate/agent/internal/warnlog"
)

// Readers are those that the drivers have reported.
type Readers interface {
	Names() []string
	FaultOf(reader string) string
	DriverFaults() []string
}

// Parts is what a [Status] asks.
type Parts struct {
	Device  api.Device
	BootID  string
	Version string

	Settings interface{ Current() *settings.Settings }
	Readers  Readers
	Cards    interface{ Cards() []session.CardView }
	Link     interface{ View() control.Broker }
	Events   interface{ Backlog() (waiting, dropped int) }
	Trust    interface{ Warnings() []string }
	Sealing  interface{ Offer() (string, error) }
	Log      interface{ Recent() []warnlog.Entry }
	Outbox   interface{ Add(link.Message) }
}

// Status is a [news.Listener].
type Status struct {
	parts  Parts
	began  time.Time
	stale  news.Flag
	update atomic.Pointer[api.UpdateState]
	lights atomic.Pointer[news.Lights]
}

// New returns the status of a gateway that starts now.
func New(parts Parts) *Status {
	return &Status{parts: parts, began: time.Now(), stale: news.NewFlag()}
}

// Hear implements [news.Listener].
func (s *Status) Hear(item news.Item) {
	switch item := item.(type) {
	case news.Changed, news.Card:
		s.stale.Raise()
	case news.Lights:
		s.lights.Store(&item)
		s.stale.Raise()
	case news.Update: // it has a topic of its own
		s.update.Store(new(api.UpdateState(item)))
	}
}

// Stale gets a value when [Status.Online] has to be published again.
func (s *Status) Stale() <-chan struct{} { return s.stale }

// Online is the retained status. Where the broker does not take it all, it still gives the sealing key if it can,
// and at least says that the gateway is online.
func (s *Status) Online() link.Message {
	const why = "the broker does not take the whole status; raise its packet limit"
	whole := s.Public()
	bare := api.Status{Online: true, Readers: []api.Reader{}, Warnings: []string{why}}
	if whole.SealingKey == "" {
		return s.firstThatFits(whole, bare)
	}
	keyed := bare
	keyed.SealingKey = whole.SealingKey
	return s.firstThatFits(whole, keyed, bare)
}

func (s *Status) firstThatFits(choices ...api.Status) link.Message {
	m := s.message(choices[0])
	if len(choices) > 1 {
		m.Undeliverable = func(error) { s.parts.Outbox.Add(s.firstThatFits(choices[1:]...)) }
	}
	return m
}

// Offline is the gateway's will.
func (s *Status) Offline() link.Message {
	return s.message(api.Status{Readers: []api.Reader{}, Certificates: s.parts.Settings.Current().Certificates})
}

func (s *Status) message(status api.Status) link.Message {
	status.Version = s.parts.Version
	status.BootID = s.parts.BootID
	return link.Message{Topic: s.parts.Device.Status(), Payload: describe.JSON(status), Retained: true}
}

// Public is what any client may read.
func (s *Status) Public() api.Status {
	status := api.Status{
		Online:       true,
		Readers:      []api.Reader{},
		Warnings:     s.warnings(reach.Gap.Cause),
		Certificates: s.parts.Settings.Current().Certificates,
	}
	var err error
	if status.SealingKey, err = s.parts.Sealing.Offer(); err != nil {
		status.Warnings = append(status.Warnings, "the sealing key cannot be signed: "+err.Error())
	}
	for _, reader := range s.readers() {
		status.Readers = append(status.Readers, api.Reader{Name: reader.Name, Card: reader.Card, Fault: reader.Fault})
	}
	return status
}

// Local is for those at the gateway.
func (s *Status) Local() control.Status {
	current := s.parts.Settings.Current()
	status := control.Status{
		Device:       string(s.parts.Device),
		Version:      s.parts.Version,
		BootID:       s.parts.BootID,
		Uptime:       time.Since(s.began),
		SettingsAge:  time.Since(current.ReadAt),
		Broker:       s.parts.Link.View(),
		Readers:      s.readers(),
		Certificates: current.Certificates,
		Update:       s.update.Load(),
		Maintenance:  current.Config.Maintenance.Enabled,
		Warnings:     s.LocalWarnings(),
		Environment:  environment(),
		Files:        current.Files,
		Sealing:      describe.Sealing(current.Config),
	}
	status.Broker.WaitingEvents, status.Broker.DroppedEvents = s.parts.Events.Backlog()
	for _, entry := range s.parts.Log.Recent() {
		if !slices.Contains(status.Warnings, entry.Text) {
			status.Errors = append(status.Errors, control.LoggedError(entry))
		}
	}
	return status
}

// Summary is the state in three words, one for each LED.
func (s *Status) Summary() (ready, busy, fault bool) {
	readers := s.readers()
	works := func(r control.Reader) bool { return r.Fault == "" }
	isLocked := func(r control.Reader) bool { return r.Lock != nil }
	ready = s.parts.Link.View().Connected && slices.ContainsFunc(readers, works)
	busy = slices.ContainsFunc(readers, isLocked)
	fault = !ready || len(s.faults(readers)) > 0
	return ready, busy, fault
}

func (s *Status) readers() []control.Reader {
	readers := []control.Reader{}
	cards := s.parts.Cards.Cards()
	for _, name := range s.parts.Readers.Names() {
		reader := control.Reader{Name: name, Fault: s.parts.Readers.FaultOf(name)}
		for _, view := range cards {
			if view.Reader == name {
				view.ATR = nil // some hold a serial number
				reader.Card = new(describe.Card(view))
				reader.Lock = describe.Lock(view)
			}
		}
		readers = append(readers, reader)
	}
	return readers
}

// environment lets doctor go the agent's way out, whatever variables its own shell has.
func environment() *control.Environment {
	return &control.Environment{Process: os.Getpid(), ProxyVariables: egress.Environment().Public()}
}

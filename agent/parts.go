package agent

import (
	"slices"

	"github.com/google/uuid"

	"apdugate/agent/api"
	"apdugate/agent/config"
	"apdugate/agent/internal/broker"
	"apdugate/agent/internal/link"
	"apdugate/agent/internal/news"
	"apdugate/agent/internal/readers"
	"apdugate/agent/internal/report/events"
	"apdugate/agent/internal/report/lights"
	"apdugate/agent/internal/report/metrics"
	"apdugate/agent/internal/report/status"
	"apdugate/agent/internal/report/watch"
	"apdugate/agent/internal/request"
	"apdugate/agent/internal/sealing"
	"apdugate/agent/internal/service"
	"apdugate/agent/internal/session"
	"apdugate/agent/internal/settings"
	"apdugate/agent/internal/updates"
	"apdugate/scenario/trust"
)

// parts are those that the agent runs or reloads.
type parts struct {
	device   api.Device
	settings *settings.Store
	signers  *trust.Verifier
	engine   *session.Engine
	readers  *readers.Readers
	requests *request.Path
	broker   *broker.Loop
	events   *events.Events
	status   *status.Status

	// These are nil unless they are asked for.
	service *service.Service
	updates *updates.Topics
	metrics *metrics.Metrics
	lights  *lights.Lights
}

// shared is what only the parts themselves need once they are built.
type shared struct {
	bootID   string
	outbox   *link.Publisher
	link     *broker.State
	watchers *watch.Watchers
	sealing  *sealing.Gateway
}

func (a *Agent) build(first *settings.Settings) (err error) {
	p := &a.parts
	if p.signers, err = trust.New(first.Trust); err != nil {
		return err
	}
	p.device = api.Device(first.Config.Device)
	p.settings = settings.NewStore(first)
	s := shared{
		bootID:   uuid.NewString(),
		outbox:   broker.NewOutbox(&a.news, a.log),
		link:     broker.NewState(&a.news),
		watchers: watch.New(),
	}
	s.sealing = sealing.New(sealing.Parts{Device: p.device, BootID: s.bootID, Settings: p.settings, News: &a.news})
	a.buildCards(first.Config.Cards)
	a.buildReports(first.Config, s)
	a.buildRequests(s)
	a.buildBroker(s)
	a.buildService(s)
	return nil
}

func (a *Agent) buildCards(cards config.Cards) {
	p := &a.parts
	p.engine = session.New(session.Config{
		Types:        admittedTypes(cards.Types),
		CardTimeout:  cards.Timeout.Duration,
		StartTimeout: cards.SessionTimeout.Duration,
		Reaches:      p.settings.Reaches,
		Notify:       func(event session.Event) { a.news.Tell(news.Card(event)) },
		Progress:     func(step session.Progress) { a.news.Tell(news.Step(step)) },
	})
	p.readers = readers.New(p.engine, &a.news, a.log)
}

func admittedTypes(types []config.CardType) []session.CardType {
	if slices.Contains(types, config.AnyCard) {
		return nil
	}
	var admitted []session.CardType
	for _, t := range types {
		admitted = append(admitted, session.CardType(t))
	}
	return admitted
}

func (a *Agent) buildReports(cfg *config.Config, s shared) {
	p := &a.parts
	p.events = events.Open(events.Parts{
		Device:   p.device,
		BootID:   s.bootID,
		StateDir: cfg.StateDir,
		Outbox:   s.outbox,
		News:     &a.news,
		Log:      a.log,
	})
	p.status = status.New(status.Parts{
		Device:   p.device,
		BootID:   s.bootID,
		Version:  a.options.Version,
		Settings: p.settings,
		Readers:  p.readers,
		Cards:    p.engine,
		Link:     s.link,
		Events:   p.events,
		Trust:    p.signers,
		Sealing:  s.sealing,
		Log:      a.warnings,
		Outbox:   s.outbox,
	})
	listeners := []news.Listener{p.status, p.events, s.watchers}
	if cfg.Metrics.Enabled {
		p.metrics = metrics.New(p.status, a.log)
		listeners = append(listeners, p.metrics)
	}
	if a.options.Lights != nil {
		p.lights = lights.New(a.options.Lights, p.status, &a.news, a.log)
		listeners = append(listeners, p.lights)
	}
	a.news.SetListeners(listeners...)
}

func (a *Agent) buildRequests(s shared) {
	p := &a.parts
	p.requests = request.New(request.Parts{
		Device:   p.device,
		BootID:   s.bootID,
		Settings: p.settings,
		Signers:  p.signers,
		Sealing:  s.sealing,
		Engine:   p.engine,
		Readers:  p.readers,
		Outbox:   s.outbox,
		News:     &a.news,
		Log:      a.log,
	})
}

func (a *Agent) buildBroker(s shared) {
	p := &a.parts
	needs := broker.Parts{
		Device:   p.device,
		BootID:   s.bootID,
		Settings: p.settings,
		Outbox:   s.outbox,
		State:    s.link,
		Status:   p.status,
		Receive:  p.requests.Receive,
		Log:      a.log,
	}
	if a.options.Updates != nil {
		p.updates = updates.NewTopics(updates.Parts{
			Device:   p.device,
			Home:     *a.options.Updates,
			Settings: p.settings.Updates,
			Outbox:   s.outbox,
			News:     &a.news,
			Log:      a.log,
		})
		needs.Updates = p.updates
	}
	p.broker = broker.New(needs)
}

func (a *Agent) buildService(s shared) {
	if a.options.Reload == nil {
		return
	}
	p := &a.parts
	needs := service.Parts{
		Version:  a.options.Version,
		Settings: p.settings,
		Engine:   p.engine,
		Readers:  p.readers,
		Status:   p.status,
		Requests: p.requests,
		Watchers: s.watchers,
		Reload:   a.options.Reload,
		News:     &a.news,
		Log:      a.log,
	}
	if p.lights != nil {
		needs.Lights = p.lights
	}
	p.service = service.New(needs)
}

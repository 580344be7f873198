// Package agent is the running gateway. It only builds the parts under agent/internal, reloads them and runs them:
//
//	broker ─► request ─► session ─► driver ─► card
//	          service ──────┘
//
// Each part says what has happened as news, which events, status, metrics, lights and watch hear.
// docs/development.md shows the way of one request.
package agent

import (
	"errors"
	"log/slog"
	"net/http"
	"reflect"
	"slices"
	"sync"

	"apdugate/agent/config"
	"apdugate/agent/internal/news"
	"apdugate/agent/internal/settings"
	"apdugate/agent/internal/warnlog"
	"apdugate/drivers"
	"apdugate/firmware"
)

// Options holds what a configuration file does not.
type Options struct {
	// Drivers are the readers. The caller makes them from the [[reader]] blocks,
	// so that a program links only the drivers that it offers.
	Drivers []drivers.Driver
	// Logger defaults to none.
	Logger  *slog.Logger
	Version string
	// ConfigFile, if set, is where the configuration comes from. With it, doctor sees that the file has changed.
	ConfigFile string
	// OCSPTransport replaces the HTTP transport for OCSP if set.
	OCSPTransport http.RoundTripper
	// Reload, if set, has the agent serve its control socket, and is what a reload through it calls.
	Reload func() error
	// Ready, if set, is called once Run has started everything. That waits for neither broker nor reader.
	Ready func()
	// Updates, if set, has the agent follow update/desired.
	Updates *firmware.Home
	// Lights is optional.
	Lights Lights
}

// Lights shows the gateway's state. [apdugate/drivers/leds.LEDs] is one.
type Lights interface {
	// Show is called at each change and once a second. An error becomes a warning until a call succeeds.
	Show(ready, busy, fault bool) error
}

// Agent is one gateway.
type Agent struct {
	options   Options
	warnings  *warnlog.Filter
	log       *slog.Logger
	news      news.Feed
	reloading sync.Mutex
	parts     parts
}

// New reads the files that the configuration names. It needs neither broker nor reader.
func New(cfg *config.Config, options Options) (*Agent, error) {
	handler := slog.DiscardHandler
	if options.Logger != nil {
		handler = options.Logger.Handler()
	}
	a := &Agent{options: options, warnings: warnlog.New(handler)}
	a.log = slog.New(a.warnings)
	first, err := a.read(cfg)
	if err != nil {
		return nil, err
	}
	if err := a.build(first); err != nil {
		return nil, err
	}
	return a, nil
}

func (a *Agent) read(cfg *config.Config) (*settings.Settings, error) {
	read, err := settings.Read(cfg, a.options.ConfigFile)
	if err != nil {
		return nil, err
	}
	if a.options.OCSPTransport != nil {
		read.Trust.Transport = a.options.OCSPTransport
	}
	read.Trust.Notify = func(message string) {
		a.log.Warn(message)
		a.news.Tell(news.Changed{})
	}
	return read, nil
}

// Reload puts new trust, sealing and access settings in force without ending a
// session. New broker settings apply from the next connection. After an error
// nothing has changed.
func (a *Agent) Reload(cfg *config.Config) error {
	a.reloading.Lock()
	defer a.reloading.Unlock()
	old := a.parts.settings.Config()
	if cfg.Device != old.Device {
		return errors.New("the device name cannot change without a restart")
	}
	next, err := a.read(cfg)
	if err != nil {
		return err
	}
	if err := a.parts.signers.Reconfigure(next.Trust); err != nil {
		return err
	}
	a.parts.settings.Replace(next)
	if needsRestart(old, cfg) {
		a.log.Warn("changes to [cards], [[reader]], [leds] and [metrics] take effect at the next start")
	}
	a.log.Info("reloaded the configuration")
	a.news.Tell(news.Changed{})
	if a.parts.updates != nil {
		a.parts.updates.Reconsider()
	}
	return nil
}

func needsRestart(old, next *config.Config) bool {
	return !reflect.DeepEqual(next.Cards, old.Cards) ||
		!slices.Equal(next.Readers, old.Readers) ||
		next.LEDs != old.LEDs ||
		next.Metrics != old.Metrics
}

// Stalled says which of the agent's loops has stopped turning, or returns nil.
// A broker or reader that is away is no stall. It blocks if the agent is deadlocked.
func (a *Agent) Stalled() error {
	_ = a.parts.status.Public() // which takes the locks of most parts
	if err := a.parts.broker.Stalled(); err != nil {
		return err
	}
	if err := a.parts.requests.Stalled(); err != nil {
		return err
	}
	return a.parts.engine.Stalled()
}

// Package agent is the running gateway. It joins the broker, the access rules,
// the trust checks, the session engine and the drivers:
//
//	request ─► access ─► envelope and trust ─► session ─► driver ─► card
//
// Nothing on the path from the broker blocks, and nothing that a card says goes
// anywhere but into the reply to the client that asked.
package agent

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net/http"
	"reflect"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/google/uuid"

	"apdugate/agent/api"
	"apdugate/agent/config"
	"apdugate/agent/internal/egress"
	"apdugate/agent/internal/link"
	"apdugate/agent/internal/reach"
	"apdugate/agent/internal/repeats"
	"apdugate/agent/internal/session"
	"apdugate/agent/internal/spool"
	"apdugate/agent/internal/updates"
	"apdugate/agent/internal/warnlog"
	"apdugate/drivers"
	"apdugate/firmware"
	"apdugate/scenario/trust"
)

// stopGrace is how long a running scenario may go on once the agent is told to stop.
const stopGrace = 30 * time.Second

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

// Agent is one gateway.
type Agent struct {
	options Options
	log     *slog.Logger
	device  api.Device
	bootID  string
	began   time.Time

	settings  atomic.Pointer[settings]
	reloading sync.Mutex
	verifier  *trust.Verifier
	engine    *session.Engine
	repeats   repeats.Memory
	backlog   backlog
	outbox    *link.Publisher
	spool     *spool.Spool
	events    eventSequence
	hardware  hardware
	// statusStale has the status published again.
	statusStale chan struct{}
	linkState   linkState
	pulses      pulses

	updates     *updates.Follower // nil without [Options.Updates]
	updateState atomic.Pointer[api.UpdateState]
	updateAsked atomic.Bool
	updateOrder sync.Mutex

	logbook    *warnlog.Filter
	meters     *meters
	audience   audience
	visits     atomic.Uint64
	lastSigner atomic.Pointer[trust.Credentials]
	// lightsStale has the state shown again, and identify all lights, blinking or not.
	lightsStale chan struct{}
	identify    chan identification
	darkLights  atomic.Pointer[string]
}

// settings is what a reload replaces.
type settings struct {
	config       *config.Config
	access       accessRules
	link         link.Options
	updates      updates.Settings
	certificates []api.Certificate
	read         time.Time
	files        []config.Stamp
	// inForce ends when a reload has replaced them.
	inForce context.Context
	retire  context.CancelFunc
}

// New reads the files that the configuration names. It needs neither broker nor reader.
func New(cfg *config.Config, options Options) (*Agent, error) {
	a := &Agent{
		options: options, log: options.Logger, device: api.Device(cfg.Device), bootID: uuid.NewString(),
		began: time.Now(), statusStale: make(chan struct{}, 1), lightsStale: make(chan struct{}, 1), identify: make(chan identification, 1),
	}
	if a.log == nil {
		a.log = slog.New(slog.DiscardHandler)
	}
	a.logbook = warnlog.New(a.log.Handler())
	a.log = slog.New(a.logbook)
	if cfg.Metrics.Enabled {
		a.meters = newMeters()
	}
	loaded, trusted, err := a.load(cfg)
	if err != nil {
		return nil, err
	}
	if a.verifier, err = trust.New(trusted); err != nil {
		return nil, err
	}
	a.settings.Store(loaded)
	a.outbox = link.NewPublisher(a.onLostMessage)
	a.spool = a.openSpool(cfg.StateDir)
	a.engine = session.New(session.Config{
		Types: admittedTypes(cfg.Cards.Types), CardTimeout: cfg.Cards.Timeout.Duration, StartTimeout: cfg.Cards.SessionTimeout.Duration,
		Reaches: func(caller session.Caller, reader string) error {
			return a.settings.Load().access.reaches(caller, reader)
		},
		Notify: a.onCardEvent, Progress: a.onProgress,
	})
	if options.Updates != nil {
		a.updates = updates.New(*options.Updates, func() updates.Settings { return a.settings.Load().updates }, a.onUpdateState)
	}
	return a, nil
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

func (a *Agent) load(cfg *config.Config) (*settings, trust.Config, error) {
	files := cfg.Stamps(a.options.ConfigFile)
	trusted, err := a.trustConfig(cfg)
	if err != nil {
		return nil, trusted, err
	}
	route, err := readRoute(cfg)
	if err != nil {
		return nil, trusted, err
	}
	trusted.Transport = egress.Transport{Route: route}
	if a.options.OCSPTransport != nil {
		trusted.Transport = a.options.OCSPTransport
	}
	named, readErr := cfg.ReadCertificates()
	certificates := firstToExpire(named)
	options, err := a.linkOptions(cfg.MQTT, route, certificates)
	updating, updateErr := updateSettings(cfg, route)
	loaded := &settings{config: cfg, access: cfg.Access, link: options, updates: updating, certificates: certificates, read: time.Now()}
	loaded.files = files
	loaded.inForce, loaded.retire = context.WithCancel(context.Background())
	return loaded, trusted, cmp.Or(err, updateErr, readErr)
}

// Reload puts new trust settings and access rules in force without ending a
// session. New broker settings apply from the next connection. After an error
// nothing has changed.
func (a *Agent) Reload(cfg *config.Config) error {
	a.reloading.Lock()
	defer a.reloading.Unlock()
	old := a.settings.Load().config
	if cfg.Device != old.Device {
		return errors.New("the device name cannot change without a restart")
	}
	loaded, trusted, err := a.load(cfg)
	if err != nil {
		return err
	}
	if err := a.verifier.Reconfigure(trusted); err != nil {
		return err
	}
	a.settings.Swap(loaded).retire()
	if !reflect.DeepEqual(cfg.Cards, old.Cards) || !slices.Equal(cfg.Readers, old.Readers) || cfg.LEDs != old.LEDs || cfg.Metrics != old.Metrics {
		a.log.Warn("changes to [cards], [[reader]], [leds] and [metrics] take effect at the next start")
	}
	a.log.Info("reloaded the configuration")
	a.refreshStatus()
	if a.updates != nil {
		a.updates.Reconsider()
	}
	return nil
}

// Run serves until ctx ends, whatever happens to broker and readers. It then
// lets running scenarios finish, ends all sessions and says that it is offline.
// It may be called once.
func (a *Agent) Run(ctx context.Context) {
	defer a.verifier.Close()
	defer a.logbook.Flush()
	a.log.Info("starting", "device", a.device, "version", a.options.Version)
	for _, warning := range a.warnings(reach.Gap.CauseWithClient) {
		a.log.Warn(warning)
	}

	// The spool stops last, with whatever the broker has not taken.
	spooling, stopSpooling := context.WithCancel(context.WithoutCancel(ctx))
	var spooler sync.WaitGroup
	defer spooler.Wait()
	defer stopSpooling()
	spooler.Go(func() { a.spool.Run(spooling) })

	// The readers and the broker outlive ctx, for the scenarios that are still running.
	serving, stopServing := context.WithCancel(context.WithoutCancel(ctx))
	var workers sync.WaitGroup
	a.watchReaders(serving, &workers)
	// Whoever hears that the gateway is up may turn to these at once.
	if a.options.Reload != nil {
		a.listenLocally(serving, &workers)
	}
	if a.meters != nil {
		a.serveMetrics(serving, a.settings.Load().config.Metrics.Listen, &workers)
	}
	a.emit(api.BootupComplete, api.Parameters{Version: a.options.Version})
	workers.Go(func() { a.maintainLink(serving) })
	if a.updates != nil {
		workers.Go(func() { a.updates.Run(ctx) })
	}
	if a.options.Lights != nil {
		workers.Go(func() { a.runLights(serving) })
	}
	if a.options.Ready != nil {
		a.options.Ready()
	}
	<-ctx.Done()

	a.log.Info("stopping")
	grace, cancel := context.WithTimeout(serving, stopGrace)
	defer cancel()
	a.engine.Close(grace)
	stopServing()
	workers.Wait()
}

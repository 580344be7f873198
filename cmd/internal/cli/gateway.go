package cli

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"sync"
	"syscall"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"

	"apdugate/agent"
	"apdugate/agent/config"
	"apdugate/drivers"
	"apdugate/drivers/leds"
	"apdugate/firmware"
)

// DriverMaker turns the [[reader]] blocks into drivers.
type DriverMaker = func(*config.Config) ([]drivers.Driver, error)

// RunGateway runs an agent from a configuration file until ctx ends, and reloads
// the file on SIGHUP. updates may be nil.
func RunGateway(ctx context.Context, path string, makeDrivers DriverMaker, updates *firmware.Home) error {
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	defer signal.Stop(hangups)

	cfg, err := config.Load(path)
	if err == nil && AwaitsCertificate(cfg) {
		cfg, err = awaitEnrolment(ctx, path, Logger())
	}
	if err != nil || cfg == nil {
		return Usage(err)
	}
	s, err := newService(path, cfg, makeDrivers, updates)
	if err != nil {
		return Usage(err)
	}
	var running sync.WaitGroup
	defer running.Wait()
	running.Go(func() { s.agent.Run(ctx) })
	limit, _ := daemon.SdWatchdogEnabled(false)
	if limit > 0 {
		go FeedWatchdog(ctx, limit/3, s.agent.Stalled, func() { notify(daemon.SdNotifyWatchdog) }, s.log)
	}
	for {
		select {
		case <-ctx.Done():
			notify(daemon.SdNotifyStopping)
			return nil
		case <-hangups:
			_ = s.reload() // it is in the log
		}
	}
}

type service struct {
	path      string
	log       *slog.Logger
	agent     *agent.Agent
	reloading sync.Mutex
}

func newService(path string, cfg *config.Config, makeDrivers DriverMaker, updates *firmware.Home) (*service, error) {
	s := &service{path: path, log: Logger()}
	readerDrivers, err := makeDrivers(cfg)
	if err != nil {
		return nil, err
	}
	options := agent.Options{
		Drivers:    readerDrivers,
		Logger:     s.log,
		Version:    Version(),
		ConfigFile: path,
		Reload:     s.reload,
		Updates:    updates,
		Ready:      func() { notify(daemon.SdNotifyReady) },
	}
	if cfg.LEDs != (config.LEDs{}) {
		options.Lights, err = leds.Find(cfg.LEDs.Ready, cfg.LEDs.Busy, cfg.LEDs.Fault)
		if err != nil {
			s.log.Warn("an LED stays dark", "error", err) // cards matter more
		}
	}
	s.agent, err = agent.New(cfg, options)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return s, nil
}

func (s *service) reload() error {
	s.reloading.Lock()
	defer s.reloading.Unlock()
	cfg, err := config.Load(s.path)
	if err == nil {
		err = s.agent.Reload(cfg)
	}
	if err != nil {
		s.log.Error("the configuration was not reloaded; the old one stays in force", "error", err)
	}
	return err
}

// notify does nothing outside systemd. If it fails under systemd, a timeout there says so.
func notify(state string) { _, _ = daemon.SdNotify(false, state) }

// FeedWatchdog calls feed at each interval in which stalled returns nil.
func FeedWatchdog(ctx context.Context, every time.Duration, stalled func() error, feed func(), log *slog.Logger) {
	for ctx.Err() == nil {
		if err := stalled(); err != nil {
			log.Error("leaving the watchdog to restart the agent", "error", err)
		} else {
			feed()
		}
		select {
		case <-time.After(every):
		case <-ctx.Done():
		}
	}
}

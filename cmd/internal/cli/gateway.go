package cli

import (
	"context"
	"os"
	"os/signal"
	"sync"
	"syscall"

	"apdugate/agent"
	"apdugate/agent/config"
	"apdugate/drivers"
)

// RunGateway runs an agent from a configuration file until ctx ends, and reloads
// the file on SIGHUP. makeDrivers turns the [[reader]] blocks into drivers.
func RunGateway(ctx context.Context, path string, makeDrivers func([]config.Reader) ([]drivers.Driver, error)) error {
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	defer signal.Stop(hangups)

	cfg, err := config.Load(path)
	if err != nil {
		return Usage(err)
	}
	options := agent.Options{Logger: Logger(os.Stderr), Version: Version()}
	if options.Drivers, err = makeDrivers(cfg.Readers); err != nil {
		return Usage(err)
	}
	gateway, err := agent.New(cfg, options)
	if err != nil {
		return Usagef("%s: %w", path, err)
	}
	var running sync.WaitGroup
	defer running.Wait()
	running.Go(func() { gateway.Run(ctx) })
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-hangups:
			if cfg, err = config.Load(path); err == nil {
				err = gateway.Reload(cfg)
			}
			if err != nil {
				options.Logger.Error("the configuration was not reloaded; the old one stays in force", "error", err)
			}
		}
	}
}

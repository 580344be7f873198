package agent

import (
	"context"
	"sync"
	"time"

	"apdugate/agent/internal/news"
)

// stopGrace is how long a running scenario may go on once the agent is told to stop.
const stopGrace = 30 * time.Second

// Run serves until ctx ends, whatever happens to broker and readers. It then
// lets running scenarios finish, ends all sessions and says that it is offline.
// It may be called once.
func (a *Agent) Run(ctx context.Context) {
	p := &a.parts
	defer p.signers.Close()
	defer a.warnings.Flush()
	defer p.requests.Close()
	a.log.Info("starting", "device", p.device, "version", a.options.Version)
	for _, warning := range p.status.LocalWarnings() {
		a.log.Warn(warning)
	}

	// The events stop last, with whatever the broker has not taken.
	spooling, stopSpooling := context.WithCancel(context.WithoutCancel(ctx))
	var spooler sync.WaitGroup
	defer spooler.Wait()
	defer stopSpooling()
	spooler.Go(func() { p.events.Run(spooling) })

	// The readers and the broker outlive ctx, for the scenarios that are still running.
	serving, stopServing := context.WithCancel(context.WithoutCancel(ctx))
	var workers sync.WaitGroup
	a.start(serving, &workers)
	if p.updates != nil {
		workers.Go(func() { p.updates.Run(ctx) })
	}
	if a.options.Ready != nil {
		a.options.Ready()
	}
	<-ctx.Done()

	a.log.Info("stopping")
	grace, cancel := context.WithTimeout(serving, stopGrace)
	defer cancel()
	p.engine.Close(grace)
	stopServing()
	workers.Wait() // not deferred: a panic would wait for the updates, which follow ctx
}

func (a *Agent) start(ctx context.Context, workers *sync.WaitGroup) {
	p := &a.parts
	p.readers.Start(ctx, a.options.Drivers, workers)
	// Whoever hears that the gateway is up may turn to these at once.
	if p.service != nil {
		p.service.Start(ctx, workers)
	}
	if p.metrics != nil {
		p.metrics.Start(ctx, p.settings.Config().Metrics.Listen, workers)
	}
	a.news.Tell(news.Started{Version: a.options.Version})
	workers.Go(func() { p.broker.Run(ctx) })
	if p.lights != nil {
		workers.Go(func() { p.lights.Run(ctx) })
	}
}

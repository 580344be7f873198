package agent

import (
	"context"
	"errors"
	"sync"
	"time"

	"apdugate/agent/internal/link"
)

const (
	// farewellTimeout bounds the last replies and the offline status.
	farewellTimeout = 3 * time.Second
	// complainEvery spaces out the log lines of a broker that stays away.
	complainEvery = 10 * time.Minute
)

func (a *Agent) maintainLink(ctx context.Context) {
	var complained time.Time
	failures := 0
	defer a.pulses.link.Rest()
	link.Maintain(ctx,
		func(ctx context.Context) (*link.Conn, error) {
			options := a.settings.Load().link
			a.pulses.link.Within(link.LongestAttempt(options) + loopSlack)
			return link.DialAny(ctx, options)
		},
		func(conn *link.Conn) {
			a.log.Info("connected", "broker", conn.Broker.String())
			failures = 0
			a.onLinkChange(conn.Broker.String(), nil)
			a.serve(ctx, conn)
		},
		func(err error) {
			a.onLinkChange("", err)
			// The second failure after a loss says why the broker stays away.
			if failures++; failures <= 2 || time.Since(complained) > complainEvery {
				complained = time.Now()
				a.log.Warn("no connection to the broker; trying again", "error", err)
			}
		})
}

// serve publishes over one connection, which is already subscribed, until it is lost or ctx ends.
func (a *Agent) serve(ctx context.Context, conn *link.Conn) {
	pumping, finish := context.WithCancel(context.WithoutCancel(ctx))
	var pump sync.WaitGroup
	a.outbox.Add(a.statusMessage(a.status()))
	pump.Go(func() { a.outbox.Pump(pumping, conn) })
	if a.updates != nil {
		pump.Go(func() { a.followUpdates(ctx, conn) })
	}
	for ctx.Err() == nil && conn.Err() == nil {
		a.pulses.link.Within(linkBeat + loopSlack)
		select {
		case <-time.After(linkBeat):
		case <-a.statusStale:
			a.outbox.Add(a.statusMessage(a.status()))
		case <-conn.Lost():
		case <-ctx.Done():
		}
	}
	if ctx.Err() != nil { // a broker does not publish the will after a proper goodbye
		a.outbox.Add(*a.settings.Load().link.Will)
	}
	finish()
	defer time.AfterFunc(farewellTimeout, func() { conn.Abort(errors.New("the broker took too long")) }).Stop()
	pump.Wait()
}

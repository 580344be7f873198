package agent

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/internal/link"
)

const (
	// farewellTimeout bounds the last replies and the offline status.
	farewellTimeout = 3 * time.Second
	// complainEvery spaces out the log lines of a broker that stays away.
	complainEvery = 10 * time.Minute
	// subscribeTimeout is how long replies wait for the subscription to updates.
	subscribeTimeout = 10 * time.Second
	// maxUpdateHangUps is how many connections in a row may end under that subscription. Some brokers refuse so.
	maxUpdateHangUps = 3
)

// brokerLoop keeps the gateway connected and subscribed.
type brokerLoop struct {
	*Agent
	quarantine link.Quarantine
	// partial is set while the connection lacks a subscription because of the quarantine.
	partial       bool
	updateHangUps int
	failures      int
	complained    time.Time
}

func (a *Agent) maintainLink(ctx context.Context) {
	defer a.pulses.link.Idle()
	defer a.outbox.Discard()
	loop := &brokerLoop{Agent: a}
	link.Maintain(ctx, loop.dial, func(conn *link.Conn) { loop.serve(ctx, conn) }, loop.onFailure)
}

// isUseless picks what is refused or ignored whatever it holds. No retained message of ours is large.
func isUseless(size int, retained bool) bool { return retained || size > api.MaxRequestSize }

func (l *brokerLoop) dial(ctx context.Context) (*link.Conn, error) {
	current := l.settings.Load()
	options := current.link
	options.Useless = isUseless
	l.pulses.link.ExpectWithin(link.LongestAttempt(options) + loopSlack)
	l.partial = l.quarantine.Covers(options.Filter)
	if l.partial {
		return l.dialByName(ctx, options, current.access)
	}
	return link.DialAny(ctx, options)
}

// dialByName subscribes to the requests of each admitted client that is not in quarantine.
func (l *brokerLoop) dialByName(ctx context.Context, options link.Options, rules accessRules) (*link.Conn, error) {
	topics := []string{l.device.Request(string(l.device))} // doctor's
	for _, rule := range rules {
		topics = append(topics, l.device.Request(rule.Client))
	}
	slices.Sort(topics)
	options.Filter = ""
	options.MoreFilters = slices.DeleteFunc(slices.Compact(topics), l.quarantine.Covers)
	return link.DialAny(ctx, options)
}

func (l *brokerLoop) onFailure(err error) {
	l.onLinkChange("", err)
	if topic := l.quarantine.Learn(err); topic != "" {
		l.log.Warn("not listening to a topic for now; clear it with an empty retained message", "topic", topic, "for", link.QuarantineTime)
	}
	l.failures++
	// The second failure after a loss says why the broker stays away.
	if l.failures <= 2 || time.Since(l.complained) > complainEvery {
		l.complained = time.Now()
		l.log.Warn("no connection to the broker; trying again", "error", err)
	}
}

// serve publishes over one connection, which is already subscribed to requests, until it is lost or ctx ends.
func (l *brokerLoop) serve(ctx context.Context, conn *link.Conn) {
	l.log.Info("connected", "broker", conn.Broker.String())
	l.failures = 0
	l.onLinkChange(conn.Broker.String(), nil)
	l.subscribeToUpdates(ctx, conn)

	pumping, finish := context.WithCancel(context.WithoutCancel(ctx))
	var pump sync.WaitGroup
	l.publishStatus()
	pump.Go(func() { l.outbox.Pump(pumping, conn) })
	l.keepStatusCurrent(ctx, conn)

	defer time.AfterFunc(farewellTimeout, func() { conn.Abort(errors.New("the broker took too long")) }).Stop()
	if ctx.Err() != nil {
		l.outbox.Close()
		l.outbox.Add(*l.settings.Load().link.Will) // a broker does not publish it after a proper goodbye
	}
	finish()
	pump.Wait()
}

// subscribeToUpdates comes before anything is published, so that no message is blamed for a hang-up that it causes.
func (l *brokerLoop) subscribeToUpdates(ctx context.Context, conn *link.Conn) {
	if l.updates == nil {
		return
	}
	topic := l.device.UpdateDesired()
	if l.quarantine.Covers(topic) {
		l.partial = true
		return
	}
	ctx, cancel := context.WithTimeout(ctx, subscribeTimeout)
	defer cancel()
	l.pulses.link.ExpectWithin(subscribeTimeout + loopSlack)
	l.followUpdates(ctx, conn)
	l.updateHangUps++
	if conn.Err() == nil {
		l.updateHangUps = 0
	}
	if l.updateHangUps >= maxUpdateHangUps {
		l.quarantine.Add(topic)
		l.log.Warn("updates over MQTT are off for now: the broker hangs up on the subscription; check its ACL", "topic", topic)
	}
}

// keepStatusCurrent also returns when the connection is to be replaced by one with all subscriptions.
func (l *brokerLoop) keepStatusCurrent(ctx context.Context, conn *link.Conn) {
	var tryAgain <-chan time.Time
	var reloaded <-chan struct{}
	if l.partial {
		tryAgain = time.After(link.QuarantineTime)
		reloaded = l.settings.Load().inForce.Done()
	}
	for ctx.Err() == nil && conn.Err() == nil {
		l.pulses.link.ExpectWithin(linkBeat + loopSlack)
		select {
		case <-time.After(linkBeat):
		case <-l.statusStale:
			l.publishStatus()
		case <-tryAgain:
			return
		case <-reloaded:
			l.quarantine = link.Quarantine{}
			return
		case <-conn.Lost():
		case <-ctx.Done():
		}
	}
}

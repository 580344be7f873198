// Package broker keeps the gateway connected and subscribed, and its retained status current.
package broker

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/internal/access"
	"apdugate/agent/internal/link"
	"apdugate/agent/internal/stall"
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
	// turnEvery is how often the loop of a live connection shows that it turns.
	turnEvery = 20 * time.Second
)

// Settings are those in force.
type Settings interface {
	Link() link.Options
	Access() access.Rules
	LargestRequest() int
	InForce() context.Context
}

// Status is the gateway's retained status.
type Status interface {
	// Stale gets a value when Online would differ from the last time.
	Stale() <-chan struct{}
	Online() link.Message
	Offline() link.Message
}

// Updates follows the desired release.
type Updates interface {
	Subscribe(ctx context.Context, conn *link.Conn)
}

// Parts is what a [Loop] works with.
type Parts struct {
	Device   api.Device
	BootID   string
	Settings Settings
	Outbox   *link.Publisher
	State    *State
	Status   Status
	// Receive takes requests, and must not block.
	Receive func(link.Message)
	// Updates may be nil.
	Updates Updates
	Log     *slog.Logger
}

// Loop makes one connection after another.
type Loop struct {
	parts  Parts
	stalls stall.Detector

	quarantine link.Quarantine
	// partial is set while the connection lacks a subscription because of the quarantine.
	partial       bool
	updateHangUps int
	failures      int
	complained    time.Time
}

// New returns a loop that is not yet connected.
func New(parts Parts) *Loop { return &Loop{parts: parts} }

// Run goes on until ctx ends, and then says that the gateway is offline.
func (l *Loop) Run(ctx context.Context) {
	defer l.stalls.Idle()
	defer l.parts.Outbox.Discard()
	serve := func(conn *link.Conn) { l.serve(ctx, conn) }
	link.Maintain(ctx, l.dial, serve, l.onFailure)
}

// Stalled returns an error if the loop has stopped turning. A broker that is away is no stall.
func (l *Loop) Stalled() error { return l.stalls.Check("the link to the broker") }

// isUseless picks what is refused or ignored whatever it holds. No retained message of ours is large.
func (l *Loop) isUseless(size int, retained bool) bool {
	return retained || size > l.parts.Settings.LargestRequest()
}

func (l *Loop) dial(ctx context.Context) (*link.Conn, error) {
	options := l.parts.Settings.Link()
	options.ClientID = cmp.Or(options.ClientID, clientID(l.parts.Device, l.parts.BootID))
	options.Will = new(l.parts.Status.Offline())
	options.Receive = l.parts.Receive
	options.Useless = l.isUseless
	l.stalls.ExpectWithin(link.LongestAttempt(options) + stall.Margin)

	allRequests := l.parts.Device.Request(api.AnyClient)
	l.partial = l.quarantine.Covers(allRequests)
	if l.partial {
		options.MoreFilters = l.requestTopicsOutOfQuarantine()
	} else {
		options.Filter = allRequests
	}
	return link.DialAny(ctx, options)
}

func (l *Loop) requestTopicsOutOfQuarantine() []string {
	device := l.parts.Device
	topics := []string{device.Request(string(device))} // doctor's
	for _, rule := range l.parts.Settings.Access() {
		topics = append(topics, device.Request(rule.Client))
	}
	slices.Sort(topics)
	return slices.DeleteFunc(slices.Compact(topics), l.quarantine.Covers)
}

func (l *Loop) onFailure(err error) {
	l.parts.State.set("", err)
	if topic := l.quarantine.Learn(err); topic != "" {
		l.parts.Log.Warn("not listening to a topic for now; clear it with an empty retained message",
			"topic", topic, "for", link.QuarantineTime)
	}
	l.failures++
	// The second failure after a loss says why the broker stays away.
	if l.failures <= 2 || time.Since(l.complained) > complainEvery {
		l.complained = time.Now()
		l.parts.Log.Warn("no connection to the broker; trying again", "error", err)
	}
}

// serve publishes over one connection, which is already subscribed to requests, until it is lost or ctx ends.
func (l *Loop) serve(ctx context.Context, conn *link.Conn) {
	outbox := l.parts.Outbox
	l.parts.Log.Info("connected", "broker", conn.Broker.String())
	l.failures = 0
	l.parts.State.set(conn.Broker.String(), nil)
	l.subscribeToUpdates(ctx, conn)

	pumping, finish := context.WithCancel(context.WithoutCancel(ctx))
	var pump sync.WaitGroup
	outbox.Add(l.parts.Status.Online())
	pump.Go(func() { outbox.Pump(pumping, conn) })
	l.keepStatusCurrent(ctx, conn)

	abort := time.AfterFunc(farewellTimeout, func() { conn.Abort(errors.New("the broker took too long")) })
	defer abort.Stop()
	if ctx.Err() != nil {
		outbox.Close()
		outbox.Add(l.parts.Status.Offline()) // a broker does not publish the will after a proper goodbye
	}
	finish()
	pump.Wait()
}

// subscribeToUpdates comes before anything is published, so that no message is blamed for a hang-up that it causes.
func (l *Loop) subscribeToUpdates(ctx context.Context, conn *link.Conn) {
	if l.parts.Updates == nil {
		return
	}
	topic := l.parts.Device.UpdateDesired()
	if l.quarantine.Covers(topic) {
		l.partial = true
		return
	}
	ctx, cancel := context.WithTimeout(ctx, subscribeTimeout)
	defer cancel()
	l.stalls.ExpectWithin(subscribeTimeout + stall.Margin)
	l.parts.Updates.Subscribe(ctx, conn)
	if conn.Err() == nil {
		l.updateHangUps = 0
		return
	}
	l.updateHangUps++
	if l.updateHangUps >= maxUpdateHangUps {
		l.quarantine.Add(topic)
		l.parts.Log.Warn("updates over MQTT are off for now: the broker hangs up on the subscription; check its ACL",
			"topic", topic)
	}
}

// keepStatusCurrent also returns when the connection is to be replaced by one with all subscriptions.
func (l *Loop) keepStatusCurrent(ctx context.Context, conn *link.Conn) {
	var tryAgain <-chan time.Time
	var reloaded <-chan struct{}
	if l.partial {
		tryAgain = time.After(link.QuarantineTime)
		reloaded = l.parts.Settings.InForce().Done()
	}
	for ctx.Err() == nil && conn.Err() == nil {
		l.stalls.ExpectWithin(turnEvery + stall.Margin)
		select {
		case <-time.After(turnEvery):
		case <-l.parts.Status.Stale():
			l.parts.Outbox.Add(l.parts.Status.Online())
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

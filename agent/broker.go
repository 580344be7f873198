package agent

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"os"
	"sync"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/config"
	"apdugate/agent/control"
	"apdugate/agent/internal/link"
	"apdugate/scenario"
)

const (
	// farewellTimeout bounds the last replies and the offline status.
	farewellTimeout = 3 * time.Second
	// complainEvery spaces out the log lines of a broker that stays away.
	complainEvery = 10 * time.Minute
)

func (a *Agent) linkOptions(m config.MQTT) (link.Options, error) {
	brokers, brokerErr := link.ParseBrokers(m.Brokers, m.AllowPlaintext)
	tlsConfig, tlsErr := m.ReadTLS()
	password, passwordErr := m.ReadPassword()
	will := a.statusMessage(api.Status{Readers: []api.Reader{}})
	return link.Options{
		Brokers: brokers, TLS: tlsConfig, Username: m.Username, Password: password, ClientID: cmp.Or(m.ClientID, a.clientID()),
		Will: &will, Filter: a.device.Request(api.AnyClient), Receive: a.receive,
	}, cmp.Or(brokerErr, tlsErr, passwordErr)
}

// clientID stays the same across restarts, so that a new connection replaces a
// dead one before that one's will can call us offline. It cannot be guessed,
// because whoever connects under it throws us off the broker.
func (a *Agent) clientID() string {
	secret, err := os.ReadFile("/etc/machine-id")
	if err != nil || len(secret) < 32 {
		secret = []byte(a.bootID)
	}
	sum := sha256.Sum256(append(secret, "apdugate client id "+a.device...))
	return string(a.device) + "-" + hex.EncodeToString(sum[:8])
}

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
			a.linkState.set(conn.Broker.String(), nil)
			a.serve(ctx, conn)
		},
		func(err error) {
			a.linkState.set("", err)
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

// linkState is how the link stands, for the control socket.
type linkState struct {
	mu     sync.Mutex
	broker control.Broker
	since  time.Time
}

// set takes the connected broker's URL, or else why there is none.
func (s *linkState) set(url string, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.since.IsZero() || s.broker.Connected != (err == nil) {
		s.since = time.Now()
	}
	s.broker = control.Broker{Connected: err == nil, URL: url, Error: scenario.MessageOf(err)}
}

func (s *linkState) view() control.Broker {
	s.mu.Lock()
	defer s.mu.Unlock()
	broker := s.broker
	if !s.since.IsZero() {
		broker.For = time.Since(s.since)
	}
	return broker
}

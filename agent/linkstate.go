package agent

import (
	"sync"
	"time"

	"apdugate/agent/control"
	"apdugate/scenario"
)

// shortLived is a connection that was probably ended by another with the same client id.
const shortLived = 10 * time.Second

// linkState is how the link stands, for those at the gateway.
type linkState struct {
	mu     sync.Mutex
	broker control.Broker
	since  time.Time
}

// onLinkChange takes the connected broker's URL, or else why there is none.
func (a *Agent) onLinkChange(url string, err error) {
	if !a.linkState.set(url, err) {
		return
	}
	a.spool.SetAway(err != nil)
	select {
	case a.lightsStale <- struct{}{}:
	default:
	}
	if err != nil {
		a.audience.say("no connection to the broker: " + err.Error())
	} else {
		a.audience.say("connected to " + url)
	}
}

func (s *linkState) set(url string, err error) (changed bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	next := control.Broker{Connected: err == nil, URL: url, Error: scenario.MessageOf(err), ShortLived: s.broker.ShortLived}
	switch {
	case next.Connected:
	case s.broker.Connected && time.Since(s.since) < shortLived:
		next.ShortLived++
	default:
		next.ShortLived = 0
	}
	if changed = s.since.IsZero() || s.broker.Connected != next.Connected; changed {
		s.since = time.Now()
	}
	s.broker = next
	return changed
}

func (s *linkState) view() control.Broker {
	s.mu.Lock()
	defer s.mu.Unlock()
	broker := s.broker
	if !s.since.IsZero() {
		broker.For = time.Since(s.since)
	}
	if broker.For >= shortLived {
		broker.ShortLived = 0
	}
	return broker
}

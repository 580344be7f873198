package broker

import (
	"sync"
	"time"

	"apdugate/agent/control"
	"apdugate/agent/internal/news"
	"apdugate/scenario"
)

// shortLived is a connection that was probably ended by another with the same client id.
const shortLived = 10 * time.Second

// State is how the link stands. It is safe for concurrent use.
type State struct {
	news news.Teller

	mu     sync.Mutex
	broker control.Broker
	since  time.Time
}

// NewState returns one that tells when the link comes or goes.
func NewState(teller news.Teller) *State { return &State{news: teller} }

// View is for those at the gateway.
func (s *State) View() control.Broker {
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

// set takes the connected broker's URL, or else why there is none.
func (s *State) set(url string, err error) {
	changed := s.record(url, err)
	if changed {
		s.news.Tell(news.Link{URL: url, Err: err})
	}
}

func (s *State) record(url string, err error) (changed bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	next := control.Broker{Connected: err == nil, URL: url, Error: scenario.MessageOf(err)}
	switch {
	case next.Connected:
		next.ShortLived = s.broker.ShortLived
	case s.broker.Connected && time.Since(s.since) < shortLived:
		next.ShortLived = s.broker.ShortLived + 1
	}
	changed = s.since.IsZero() || s.broker.Connected != next.Connected
	if changed {
		s.since = time.Now()
	}
	s.broker = next
	return changed
}

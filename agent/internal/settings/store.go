package settings

import (
	"context"
	"sync/atomic"

	"apdugate/agent/api"
	"apdugate/agent/config"
	"apdugate/agent/internal/access"
	"apdugate/agent/internal/link"
	"apdugate/agent/internal/sealing"
	"apdugate/agent/internal/session"
	"apdugate/agent/internal/updates"
)

// Store holds the settings that are in force. It is safe for concurrent use.
type Store struct{ current atomic.Pointer[period] }

type period struct {
	*Settings
	inForce context.Context
	end     context.CancelFunc
}

// NewStore returns one with these settings in force.
func NewStore(first *Settings) *Store {
	store := &Store{}
	store.Replace(first)
	return store
}

// Replace puts other settings in force.
func (s *Store) Replace(next *Settings) {
	inForce, end := context.WithCancel(context.Background())
	old := s.current.Swap(&period{Settings: next, inForce: inForce, end: end})
	if old != nil {
		old.end()
	}
}

// InForce ends with the next [Store.Replace]. Take it before reading the settings, so that no reload is missed.
func (s *Store) InForce() context.Context { return s.current.Load().inForce }

// Current returns all the settings.
func (s *Store) Current() *Settings { return s.current.Load().Settings }

// Config returns the configuration.
func (s *Store) Config() *config.Config { return s.Current().Config }

// Access returns the access rules.
func (s *Store) Access() access.Rules { return s.Config().Access }

// Reaches applies the access rules to a reader.
func (s *Store) Reaches(caller session.Caller, reader string) error {
	return s.Access().Reaches(caller, reader)
}

// Sealing returns nil while that is off.
func (s *Store) Sealing() *sealing.Credentials { return s.Current().Sealing }

// Link says how to reach the broker.
func (s *Store) Link() link.Options { return s.Current().Link }

// Updates says how to fetch and check a release.
func (s *Store) Updates() updates.Settings { return s.Current().Updates }

// LargestRequest is the size above which a message is refused, whatever it holds.
func (s *Store) LargestRequest() int {
	if s.Sealing() != nil {
		return api.MaxSealedRequestSize
	}
	return api.MaxRequestSize
}

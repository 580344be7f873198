package link

import (
	"sync"
	"time"
)

// stopwatch adds up the time in which at least one thing was under way.
type stopwatch struct {
	mu      sync.Mutex
	running int
	since   time.Time
	total   time.Duration
}

func (s *stopwatch) start() { s.change(+1) }
func (s *stopwatch) stop()  { s.change(-1) }

func (s *stopwatch) read() time.Duration { return s.change(0) }

func (s *stopwatch) change(by int) time.Duration {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := time.Now()
	if s.running > 0 {
		s.total += now.Sub(s.since)
	}
	s.since = now
	s.running += by
	return s.total
}

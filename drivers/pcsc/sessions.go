package pcsc

import (
	"context"
	"fmt"
	"sync"
)

// sessions counts a driver's open connections, so that pcscd is restarted under none of them.
type sessions struct {
	mu   sync.Mutex
	open int
	// held is closed when connections may be opened again. It is nil while they may.
	held chan struct{}
}

func (s *sessions) enter(ctx context.Context) error {
	for {
		held := s.tryEnter()
		if held == nil {
			return nil
		}
		select {
		case <-held:
		case <-ctx.Done():
			return fmt.Errorf("pcscd is being restarted: %w", ctx.Err())
		}
	}
}

func (s *sessions) tryEnter() (held <-chan struct{}) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.held == nil {
		s.open++
	}
	return s.held
}

func (s *sessions) leave() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.open--
}

// hold keeps connections from being opened until release is called. It returns nil while one is open.
func (s *sessions) hold() (release func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.open > 0 {
		return nil
	}
	s.held = make(chan struct{})
	return func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		close(s.held)
		s.held = nil
	}
}

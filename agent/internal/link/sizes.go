package link

import (
	"sync"
	"time"
)

// refusedSizeMemory is short, because an operator may raise the limit, or the line may have been the cause.
const refusedSizeMemory = time.Minute

// sizes is what experience says of a broker's packet limit, which MQTT 3.1.1 does not tell.
type sizes struct {
	mu sync.Mutex
	// taken is the largest that the broker has acknowledged. wary is set once a
	// connection has ended under a larger one, which was not large enough for the second connection anyway.
	taken int
	wary  bool
	// refused is the latest size above taken that was given up.
	refused   int
	refusedAt time.Time
}

func (s *sizes) noteTaken(size int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.taken = max(s.taken, size)
}

func (s *sizes) noteInFlightAtLoss(size int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.wary = s.wary || size > s.taken && size <= largePayload
}

func (s *sizes) noteRefused(size int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.wary = s.wary || size <= largePayload
	if size <= s.taken { // the limit has been lowered, or the size is not the cause
		s.taken = 0
		return
	}
	s.refused = size
	s.refusedAt = time.Now()
}

// isRisky reports whether the broker may well hang up on that size.
func (s *sizes) isRisky(size int) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.wary && size > s.taken
}

// isHopeless reports whether it has just done so.
func (s *sizes) isHopeless(size int) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	const slack = 64 // for replies that differ in their id
	return size > s.taken && size+slack >= s.refused && time.Since(s.refusedAt) < refusedSizeMemory
}

// Package newstest stands in for the feed and the outbox in the tests of one part.
package newstest

import (
	"slices"
	"sync"

	"apdugate/agent/internal/link"
	"apdugate/agent/internal/news"
)

// Recorder keeps the news and messages that a part sends out. It is safe for concurrent use.
type Recorder struct {
	mu       sync.Mutex
	items    []news.Item
	messages []link.Message
}

// Tell implements [news.Teller].
func (r *Recorder) Tell(item news.Item) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.items = append(r.items, item)
}

// Add takes a message for the broker.
func (r *Recorder) Add(m link.Message) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.messages = append(r.messages, m)
}

// TakeMessages returns those since the last call.
func (r *Recorder) TakeMessages() []link.Message {
	r.mu.Lock()
	defer r.mu.Unlock()
	taken := slices.Clone(r.messages)
	r.messages = nil
	return taken
}

// All returns the news of one type.
func All[T news.Item](r *Recorder) (found []T) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, item := range r.items {
		if wanted, ok := item.(T); ok {
			found = append(found, wanted)
		}
	}
	return found
}

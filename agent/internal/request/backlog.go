package request

import (
	"sync"

	"apdugate/scenario"
)

// maxBacklog bounds the unanswered scenarios of one client, over all cards. It is
// per client so that a flood of large requests shuts out nobody else.
const maxBacklog = 4 << 20

var errBacklogFull = scenario.Errorf(scenario.CodeBusy,
	"the limit of %d MiB of waiting requests from one client is reached; try again later", maxBacklog>>20)

// backlog counts the bytes that each admitted client has waiting.
type backlog struct {
	mu    sync.Mutex
	bytes map[string]int
}

func (b *backlog) reserve(client string, size int) (release func(), err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.bytes[client]+size > maxBacklog {
		return nil, errBacklogFull
	}
	if b.bytes == nil {
		b.bytes = map[string]int{}
	}
	b.bytes[client] += size
	return func() {
		b.mu.Lock()
		defer b.mu.Unlock()
		b.bytes[client] -= size
		if b.bytes[client] == 0 {
			delete(b.bytes, client)
		}
	}, nil
}

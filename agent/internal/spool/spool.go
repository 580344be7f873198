// Package spool keeps events, in order, until the broker has them.
//
// It writes to the disk only what cannot be delivered: at once while the broker
// is known to be away, and else when an acknowledgement is overdue. So a healthy
// gateway never writes, and a kill can lose only the events of that last moment.
// Deliveries are not written down one by one, so a restart may repeat some.
package spool

import (
	"context"
	"path/filepath"
	"slices"
	"sync"
	"time"
)

const (
	// Capacity is days of a busy reader's events, in about 1 MiB. Beyond it the oldest are dropped.
	Capacity = 4096
	// window is how many are with the link at once.
	window = 16
	// overdue is how long an event may wait unwritten on a link that seems to be up.
	overdue = time.Second
	// retryWrite spares a disk that is full or failing.
	retryWrite = 30 * time.Second
)

// Config connects a spool. Its functions must neither block nor call the spool, unless they say so.
type Config struct {
	Folder string
	// Send hands an event to the link, which delivers in order and then calls delivered.
	Send func(event []byte, delivered func())
	// Dropped is told how many events were lost, once the rest is delivered. It may call Add.
	Dropped func(count int)
	// Failed is told why the disk cannot be used. The spool goes on in memory.
	Failed func(error)
}

// Spool is safe for concurrent use.
type Spool struct {
	config  Config
	file    file
	changed chan struct{}

	mu sync.Mutex
	// sending is with the link, and waiting comes after it.
	sending, waiting []entry
	last             uint64 // the number of the newest entry
	dropped          int
	away             bool
}

type entry struct {
	number uint64
	added  time.Time
	event  []byte
}

// Open starts to send what an earlier run has left.
func Open(config Config) *Spool {
	s := &Spool{
		config:  config,
		file:    file{path: filepath.Join(config.Folder, fileName)},
		changed: make(chan struct{}, 1),
	}
	events, dropped, err := s.file.read()
	if err != nil {
		config.Failed(err)
	}
	s.dropped = dropped
	for _, event := range events {
		s.Add(event)
	}
	return s
}

// Add takes an event of one line. It does not block.
func (s *Spool) Add(event []byte) {
	s.change(func() {
		s.last++
		s.waiting = append(s.waiting, entry{s.last, time.Now(), event})
		if len(s.sending)+len(s.waiting) > Capacity {
			s.waiting[0] = entry{}
			s.waiting = s.waiting[1:]
			s.dropped++
		}
	})
}

// SetAway says whether the broker is known to be away.
func (s *Spool) SetAway(away bool) { s.change(func() { s.away = away }) }

// Backlog returns how many events wait, and how many have been dropped and not yet reported.
func (s *Spool) Backlog() (waiting, dropped int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.sending) + len(s.waiting), s.dropped
}

func (s *Spool) change(edit func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for edit(); len(s.sending) < window && len(s.waiting) > 0; {
		s.sending = append(s.sending, s.waiting[0])
		s.config.Send(s.waiting[0].event, s.delivered)
		s.waiting[0] = entry{}
		s.waiting = s.waiting[1:]
	}
	select {
	case s.changed <- struct{}{}:
	default:
	}
}

func (s *Spool) delivered() {
	dropped := 0
	s.change(func() {
		s.sending = slices.Delete(s.sending, 0, 1)
		if len(s.sending)+len(s.waiting) == 0 {
			dropped = s.dropped
			s.dropped = 0
			s.waiting = nil
		}
	})
	if dropped > 0 {
		s.config.Dropped(dropped)
	}
}

// Run keeps the file up to date until ctx ends, and then writes all that is left.
func (s *Spool) Run(ctx context.Context) {
	var due <-chan time.Time
	for failing := false; ; {
		changed := s.changed
		if failing {
			changed = nil
		}
		select {
		case <-changed:
		case <-due:
		case <-ctx.Done():
		}
		stopping := ctx.Err() != nil
		wait, err := s.store(stopping)
		if err != nil && (!failing || stopping) {
			s.config.Failed(err)
		}
		if stopping {
			return
		}
		due = nil
		failing = err != nil
		if failing {
			due = time.After(retryWrite)
		} else if wait > 0 {
			due = time.After(wait)
		}
	}
}

// store returns how long until something will be overdue, if it has left anything unwritten.
func (s *Spool) store(now bool) (wait time.Duration, err error) {
	s.mu.Lock()
	entries := slices.Concat(s.sending, s.waiting)
	dropped := s.dropped
	away := s.away
	s.mu.Unlock()
	if len(entries) == 0 && dropped == 0 {
		return 0, s.file.remove()
	}
	if len(entries) > 0 && !now && !away {
		wait = overdue - time.Since(entries[0].added)
		if wait > 0 {
			return wait, nil
		}
	}
	return 0, s.file.write(entries, dropped, now)
}

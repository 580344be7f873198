// Package logbook stands before a log. It sums up floods of warnings, which
// would wear out an SD card and bury all else, and remembers the latest ones.
package logbook

import (
	"context"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"
)

const (
	// In each window, burst warnings of one kind about one client are logged, and the rest counted.
	window = time.Minute
	burst  = 20
	// maxFloods bounds the kinds that are told apart, since anyone can make up clients.
	maxFloods = 16
	kept      = 8
)

// Entry is a recent warning or error.
type Entry struct {
	Time  time.Time
	Text  string
	Count int
}

// Book is a [slog.Handler] for a logger without attributes or groups of its own.
type Book struct {
	slog.Handler

	mu     sync.Mutex
	floods map[kind]*flood
	timer  *time.Timer
	recent []recent
}

type kind struct{ message, client string }

// recent is the latest warning of its kind and code, so that one client cannot push out all the rest.
type recent struct {
	Entry
	kind kind
	code string
}

type flood struct {
	seen   int
	byCode map[string]int // of those that were not logged
}

// New returns a book that writes to next.
func New(next slog.Handler) *Book { return &Book{Handler: next, floods: map[kind]*flood{}} }

// Enabled is true for all that the book remembers.
func (b *Book) Enabled(ctx context.Context, level slog.Level) bool {
	return level >= slog.LevelWarn || b.Handler.Enabled(ctx, level)
}

// Handle implements [slog.Handler].
func (b *Book) Handle(ctx context.Context, record slog.Record) error {
	if record.Level >= slog.LevelWarn && !b.note(record) {
		return nil
	}
	return b.Handler.Handle(ctx, record)
}

// note reports whether a warning is to be logged.
func (b *Book) note(record slog.Record) bool {
	k, code, text := kind{message: record.Message}, "", []string{record.Message}
	record.Attrs(func(a slog.Attr) bool {
		switch a.Key {
		case "client":
			k.client, text[0] = a.Value.String(), text[0]+" from "+a.Value.String()
		case "code":
			code = a.Value.String()
			text = append(text, code)
		case "reader", "user", "version", "reason", "error":
			text = append(text, a.Value.String())
		}
		return true
	})
	b.mu.Lock()
	defer b.mu.Unlock()
	b.remember(recent{Entry{record.Time, fmt.Sprintf("%.400s", strings.Join(text, ": ")), 1}, k, code})
	if b.floods[k] == nil && len(b.floods) >= maxFloods {
		k.client = "others"
	}
	if b.floods[k] == nil {
		b.floods[k] = &flood{byCode: map[string]int{}}
	}
	if b.timer == nil {
		b.timer = time.AfterFunc(window, b.Flush)
	}
	f := b.floods[k]
	if f.seen++; f.seen > burst {
		f.byCode[code]++
	}
	return f.seen <= burst
}

func (b *Book) remember(entry recent) {
	if i := slices.IndexFunc(b.recent, func(e recent) bool { return e.kind == entry.kind && e.code == entry.code }); i >= 0 {
		entry.Count += b.recent[i].Count
		b.recent = slices.Delete(b.recent, i, i+1)
	}
	b.recent = append(b.recent, entry)
	b.recent = slices.Delete(b.recent, 0, max(len(b.recent)-kept, 0))
}

// Recent returns the latest warnings, oldest first, with their times by the clock as it stands now.
func (b *Book) Recent() (entries []Entry) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, r := range b.recent {
		r.Time = time.Now().Add(-time.Since(r.Time)) // the wall clock may have been set since
		entries = append(entries, r.Entry)
	}
	return entries
}

// Flush ends the window, and says what was left out of it.
func (b *Book) Flush() {
	b.mu.Lock()
	floods := b.floods
	if b.timer != nil {
		b.timer.Stop()
	}
	b.floods, b.timer = map[kind]*flood{}, nil
	b.mu.Unlock()
	for k, f := range floods {
		if f.seen <= burst {
			continue
		}
		var codes []string
		for _, code := range slices.Sorted(maps.Keys(f.byCode)) {
			if code != "" {
				codes = append(codes, fmt.Sprintf("%s:%d", code, f.byCode[code]))
			}
		}
		slog.New(b.Handler).Warn("left out of the log", "count", f.seen-burst, "of", k.message, "client", k.client, "codes", strings.Join(codes, " "))
	}
}

// Package warnlog stands before a log. It sums up floods of warnings, which
// would wear out an SD card and bury all else, and remembers the latest ones.
package warnlog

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

// Filter is a [slog.Handler] for a logger without attributes or groups of its own.
type Filter struct {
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

// New returns a filter that writes to next.
func New(next slog.Handler) *Filter { return &Filter{Handler: next, floods: map[kind]*flood{}} }

// Enabled is true for all that the filter remembers.
func (h *Filter) Enabled(ctx context.Context, level slog.Level) bool {
	return level >= slog.LevelWarn || h.Handler.Enabled(ctx, level)
}

// Handle implements [slog.Handler].
func (h *Filter) Handle(ctx context.Context, record slog.Record) error {
	if record.Level >= slog.LevelWarn && !h.note(record) {
		return nil
	}
	return h.Handler.Handle(ctx, record)
}

// note reports whether a warning is to be logged.
func (h *Filter) note(record slog.Record) bool {
	k := kind{message: record.Message}
	text := []string{record.Message}
	var code string
	record.Attrs(func(a slog.Attr) bool {
		switch a.Key {
		case "client":
			k.client = a.Value.String()
			text[0] += " from " + k.client
		case "code":
			code = a.Value.String()
			text = append(text, code)
		case "reader", "user", "version", "reason", "error":
			text = append(text, a.Value.String())
		}
		return true
	})
	h.mu.Lock()
	defer h.mu.Unlock()
	h.remember(recent{Entry{record.Time, fmt.Sprintf("%.400s", strings.Join(text, ": ")), 1}, k, code})
	if h.floods[k] == nil && len(h.floods) >= maxFloods {
		k.client = "others"
	}
	if h.floods[k] == nil {
		h.floods[k] = &flood{byCode: map[string]int{}}
	}
	if h.timer == nil {
		h.timer = time.AfterFunc(window, h.Flush)
	}
	f := h.floods[k]
	f.seen++
	if f.seen > burst {
		f.byCode[code]++
	}
	return f.seen <= burst
}

func (h *Filter) remember(entry recent) {
	isAlike := func(e recent) bool { return e.kind == entry.kind && e.code == entry.code }
	if i := slices.IndexFunc(h.recent, isAlike); i >= 0 {
		entry.Count += h.recent[i].Count
		h.recent = slices.Delete(h.recent, i, i+1)
	}
	h.recent = append(h.recent, entry)
	h.recent = slices.Delete(h.recent, 0, max(len(h.recent)-kept, 0))
}

// Recent returns the latest warnings, oldest first, with their times by the clock as it stands now.
func (h *Filter) Recent() (entries []Entry) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, r := range h.recent {
		r.Time = time.Now().Add(-time.Since(r.Time)) // the wall clock may have been set since
		entries = append(entries, r.Entry)
	}
	return entries
}

// Flush ends the window, and says what was left out of it.
func (h *Filter) Flush() {
	h.mu.Lock()
	floods := h.floods
	if h.timer != nil {
		h.timer.Stop()
	}
	h.floods = map[kind]*flood{}
	h.timer = nil
	h.mu.Unlock()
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
		slog.New(h.Handler).Warn("left out of the log",
			"count", f.seen-burst, "of", k.message, "client", k.client, "codes", strings.Join(codes, " "))
	}
}

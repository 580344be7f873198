package lights_test

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"apdugate/agent/internal/news"
	"apdugate/agent/internal/news/newstest"
	"apdugate/agent/internal/report/lights"
)

// board is the LEDs, and the state that they are to show.
type board struct {
	mu     sync.Mutex
	state  [3]bool
	shown  [3]bool
	broken error
}

func (b *board) Summary() (ready, busy, fault bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.state[0], b.state[1], b.state[2]
}

func (b *board) Show(ready, busy, fault bool) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.shown = [3]bool{ready, busy, fault}
	return b.broken
}

func (b *board) change(edit func()) {
	b.mu.Lock()
	defer b.mu.Unlock()
	edit()
}

func TestLightsFollowTheNewsAndATechnician(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var told newstest.Recorder
		b := &board{}
		l := lights.New(b, b, &told, slog.New(slog.DiscardHandler))
		want := func(after time.Duration, shown [3]bool) {
			t.Helper()
			time.Sleep(after)
			synctest.Wait()
			b.change(func() {
				if b.shown != shown {
					t.Errorf("got %v, want %v", b.shown, shown)
				}
			})
		}
		ctx, stop := context.WithCancel(t.Context())
		go l.Run(ctx)
		want(0, [3]bool{})
		b.change(func() { b.state[0] = true })
		l.Hear(news.Link{})
		want(0, [3]bool{true, false, false})

		if err := l.Identify(ctx, true); err != nil {
			t.Fatal(err)
		}
		want(0, [3]bool{true, true, true})
		want(250*time.Millisecond, [3]bool{})
		want(250*time.Millisecond, [3]bool{true, true, true})
		want(30*time.Second, [3]bool{true, false, false})

		b.change(func() { b.broken = errors.New("in use") })
		time.Sleep(time.Minute)
		b.change(func() { b.broken = nil })
		time.Sleep(time.Minute)
		stop()
		want(0, [3]bool{})
		if got := newstest.All[news.Lights](&told); !slices.Equal(got, []news.Lights{{Warning: "an LED is dark: in use"}, {}}) {
			t.Errorf("the news is %q", got)
		}
	})
}

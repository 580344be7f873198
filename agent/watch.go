package agent

import (
	"context"
	"fmt"
	"sync"
	"time"

	"apdugate/agent/control"
	"apdugate/agent/internal/session"
	"apdugate/scenario/apdu"
)

// watcherBacklog is how far a slow terminal may fall behind. It never holds up a card.
const watcherBacklog = 512

// audience is those who run "apdugate watch".
type audience struct {
	mu       sync.Mutex
	watchers map[*watcher]bool
}

type watcher struct {
	notices chan control.Notice
	lost    int
}

// tell makes the notice only if someone is watching.
func (a *audience) tell(describe func() control.Notice) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if len(a.watchers) == 0 {
		return
	}
	notice := describe()
	notice.Time, notice.Text = time.Now(), fmt.Sprintf("%.500s", notice.Text)
	for w := range a.watchers {
		select {
		case w.notices <- notice:
		default:
			w.lost++
		}
	}
}

func (a *audience) say(text string) {
	a.tell(func() control.Notice { return control.Notice{Kind: control.AgentNotice, Text: text} })
}

// serve sends an empty response once it listens, and then notices until ctx ends or send fails.
func (a *audience) serve(ctx context.Context, send func(*control.Notice) bool) {
	w := &watcher{notices: make(chan control.Notice, watcherBacklog)}
	a.change(func() { a.watchers[w] = true })
	defer a.change(func() { delete(a.watchers, w) })
	for sent := send(nil); sent; {
		select {
		case notice := <-w.notices:
			sent = send(&notice)
		case <-ctx.Done():
			return
		}
		lost := 0
		if len(w.notices) == 0 {
			a.change(func() { lost, w.lost = w.lost, 0 })
		}
		if lost > 0 {
			sent = send(&control.Notice{Time: time.Now(), Kind: control.AgentNotice, Text: fmt.Sprint(lost, " lines were left out, since they came too fast")})
		}
	}
}

func (a *audience) change(edit func()) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.watchers == nil {
		a.watchers = map[*watcher]bool{}
	}
	edit()
}

func (a *Agent) onProgress(p session.Progress) {
	a.audience.tell(func() control.Notice {
		if p.Log != nil {
			return control.Notice{Kind: control.LogNotice, Reader: p.Reader, Text: fmt.Sprintf("%v: %.500s", p.Log.Level, p.Log.Message)}
		}
		return control.Notice{Kind: control.StepNotice, Reader: p.Reader, Duration: p.Took, Text: fmt.Sprintf("%d %s: %v", p.Number, apdu.Instruction(p.Class, p.Instruction), p.Status)}
	})
}

// Package watch passes the news on to those who run "apdugate watch".
package watch

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/control"
	"apdugate/agent/internal/news"
	"apdugate/scenario/apdu"
)

// maxBehind is how far a slow terminal may fall behind. It never holds up a card.
const maxBehind = 512

// Watchers is a [news.Listener].
type Watchers struct {
	mu  sync.Mutex
	all map[*watcher]bool
}

type watcher struct {
	notices chan control.Notice
	lost    int
}

// New returns one that nobody watches.
func New() *Watchers { return &Watchers{all: map[*watcher]bool{}} }

// Hear implements [news.Listener].
func (ws *Watchers) Hear(item news.Item) {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	if len(ws.all) == 0 {
		return
	}
	notice, matters := noticeOf(item)
	if !matters {
		return
	}
	notice.Time = time.Now()
	notice.Text = fmt.Sprintf("%.500s", notice.Text)
	for w := range ws.all {
		select {
		case w.notices <- notice:
		default:
			w.lost++
		}
	}
}

// Serve sends nil once it listens, and then notices until ctx ends or send fails.
func (ws *Watchers) Serve(ctx context.Context, send func(*control.Notice) bool) {
	w := &watcher{notices: make(chan control.Notice, maxBehind)}
	ws.change(func() { ws.all[w] = true })
	defer ws.change(func() { delete(ws.all, w) })
	for sent := send(nil); sent; {
		select {
		case notice := <-w.notices:
			sent = send(&notice)
		case <-ctx.Done():
			return
		}
		if lost := ws.takeLostOnceCaughtUp(w); lost > 0 {
			notice := agentNotice(fmt.Sprint(lost, " lines were left out, since they came too fast"))
			notice.Time = time.Now()
			sent = send(&notice)
		}
	}
}

func (ws *Watchers) takeLostOnceCaughtUp(w *watcher) int {
	if len(w.notices) > 0 {
		return 0
	}
	ws.mu.Lock()
	defer ws.mu.Unlock()
	lost := w.lost
	w.lost = 0
	return lost
}

func (ws *Watchers) change(edit func()) {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	edit()
}

func noticeOf(item news.Item) (notice control.Notice, matters bool) {
	switch item := item.(type) {
	case news.Event:
		text := api.Event(item).Summary()
		return control.Notice{Kind: control.EventNotice, Reader: item.Parameters.Reader, Text: text}, true
	case news.Answered:
		return callNotice(item), true
	case news.Step:
		return stepNotice(item), true
	case news.Link:
		if item.Err != nil {
			return agentNotice("no connection to the broker: " + item.Err.Error()), true
		}
		return agentNotice("connected to " + item.URL), true
	case news.Update:
		text := fmt.Sprint("update ", item.Version, " ", item.Phase, " ", item.Reason)
		return agentNotice(strings.TrimSpace(text)), true
	}
	return control.Notice{}, false
}

func agentNotice(text string) control.Notice {
	return control.Notice{Kind: control.AgentNotice, Text: text}
}

func callNotice(call news.Answered) control.Notice {
	name := string(call.Op)
	if call.Counter != nil {
		name = fmt.Sprintf("%s %d", call.Op, *call.Counter)
	}
	return control.Notice{
		Kind:     control.CallNotice,
		Client:   call.Client,
		Code:     call.Code,
		Duration: call.Took,
		Text:     strings.TrimSpace(name + " " + call.Message),
	}
}

func stepNotice(step news.Step) control.Notice {
	if step.Log != nil {
		text := fmt.Sprintf("%v: %.500s", step.Log.Level, step.Log.Message)
		return control.Notice{Kind: control.LogNotice, Reader: step.Reader, Text: text}
	}
	text := fmt.Sprintf("%d %s: %v", step.Number, apdu.Instruction(step.Class, step.Instruction), step.Status)
	return control.Notice{Kind: control.StepNotice, Reader: step.Reader, Duration: step.Took, Text: text}
}

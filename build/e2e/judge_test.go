//go:build e2e

package e2e

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"apdugate/drivers/sim"
	"apdugate/scenario"
	"apdugate/scenario/apdu"
)

const (
	// sessionSpan is the time span of every scenario in the rig.
	sessionSpan = 500 * time.Millisecond
	// timerSlack is for a busy machine, and for pcscd to notice a gateway that has died.
	timerSlack = 2 * time.Second
)

// mark is the data of each of the rig's commands: which one it is, of which session.
type mark struct {
	Session        uint32
	Counter, Index uint8
	// Forged is set in commands that were changed after signing.
	Forged bool
}

const (
	markInstruction = 0xEE
	markPrefix      = "mark"
)

func (m mark) command() scenario.Command {
	return apdu.Command{CLA: 0x80, INS: markInstruction, Data: must(binary.Append([]byte(markPrefix), binary.BigEndian, m)), Ne: apdu.MaxShort}.Bytes()
}

// commandsIn varies the length of scenarios.
func commandsIn(session uint32, counter uint8) uint8 { return 1 + uint8(session+uint32(counter))%3 }

// judge hears all that reaches the cards.
type judge struct {
	mu       sync.Mutex
	ran      map[mark]bool
	breaches []string
	longest  time.Duration // that a card stayed in a session after its last command
}

func (j *judge) rule(broken bool, format string, args ...any) {
	if broken {
		j.breaches = append(j.breaches, fmt.Sprintf(format, args...))
	}
}

func (j *judge) hasRun(m mark) bool {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.ran[m]
}

// witness is an eGK that gives the judge its log, and echoes marks.
type witness struct {
	sim.Card
	judge *judge
	// muted is write-locked while the card does not answer.
	muted sync.RWMutex

	last   mark // zero after a reset
	lastAt time.Time
}

func (w *witness) Reset() {
	w.Card.Reset()
	w.judge.mu.Lock()
	defer w.judge.mu.Unlock()
	if held := time.Since(w.lastAt); w.last != (mark{}) {
		w.judge.longest = max(w.judge.longest, held)
		w.judge.rule(held > sessionSpan+timerSlack, "the lock of %+v outlived its timer by %v", w.last, held-sessionSpan)
	}
	w.last = mark{}
}

func (w *witness) Process(ctx context.Context, command []byte) []byte {
	var m mark
	if command[1] != markInstruction {
		w.testify(m)
		return w.Card.Process(ctx, command)
	}
	_, encoded, _ := bytes.Cut(command, []byte(markPrefix))
	must(binary.Decode(encoded, binary.BigEndian, &m))
	w.testify(m)
	w.muted.RLock()
	defer w.muted.RUnlock()
	w.lastAt = time.Now()
	return apdu.NewResponse(command, apdu.OK)
}

// testify takes the zero mark for the gateway's own commands.
func (w *witness) testify(m mark) {
	j := w.judge
	j.mu.Lock()
	defer j.mu.Unlock()
	if m == (mark{}) {
		j.rule(w.last != m, "the gateway's own command ran inside the session of %+v", w.last)
		return
	}
	next := mark{Session: m.Session, Counter: w.last.Counter, Index: w.last.Index + 1}
	if w.last == (mark{}) || next.Index == commandsIn(m.Session, next.Counter) {
		next.Counter, next.Index = next.Counter+1, 0
	}
	j.rule(m.Forged, "%+v ran unsigned", m)
	j.rule(j.ran[m], "%+v ran twice", m)
	j.rule(w.last != mark{} && w.last.Session != m.Session, "%+v ran inside the session of %+v", m, w.last)
	j.rule(m != next, "%+v ran out of order, after %+v", m, w.last)
	j.ran[m], w.last = true, m
}

func TestJudgeFindsEachBreach(t *testing.T) {
	first, second := mark{Session: 3, Counter: 1}, mark{Session: 3, Counter: 1, Index: 1}
	for says, log := range map[string][]mark{
		"":             {first, second, {Session: 3, Counter: 2}, {}, {Session: 4, Counter: 1}},
		"twice":        {first, {}, first},
		"out of order": {first, {Session: 3, Counter: 2}},
		"inside":       {first, {Session: 6, Counter: 1, Index: 1}},
		"unsigned":     {{Session: 3, Counter: 1, Forged: true}},
		"outlived":     {first, {}},
		"own command":  {first, {}},
	} {
		w := &witness{Card: must(sim.NewEGK()), judge: &judge{ran: map[mark]bool{}}}
		for _, m := range log {
			if m != (mark{}) {
				w.Process(t.Context(), m.command())
				continue
			}
			switch says {
			case "outlived":
				w.lastAt = w.lastAt.Add(-time.Minute)
			case "own command":
				w.Process(t.Context(), []byte{0x00, 0xA4, 0x04, 0x0C})
			}
			w.Reset()
		}
		if got := strings.Join(w.judge.breaches, "\n"); !strings.Contains(got, says) || (got == "") != (says == "") {
			t.Errorf("want %q, got %q", says, got)
		}
	}
}

// Package sim simulates cards and readers, as stand-ins for hardware.
//
// A [Card] is the chip alone. Put it into a [Reader] to use it as a driver in
// the same process, or into the real pcscd with [ServeVPCD].
package sim

import (
	"bytes"
	"context"
	"slices"
	"sync"
)

// Card is a simulated chip. Its methods are called one at a time.
type Card interface {
	ATR() []byte
	// Reset drops all volatile state, as a reset or a loss of power does.
	Reset()
	// Process answers one command. It may block until ctx ends, and may return
	// nil to stay mute.
	Process(ctx context.Context, command []byte) []byte
}

// Func is a T=1 card without volatile state.
type Func func(ctx context.Context, command []byte) []byte

// ATR implements [Card].
func (Func) ATR() []byte { return []byte{0x3B, 0x80, 0x01, 0x81} }

// Reset implements [Card].
func (Func) Reset() {}

// Process implements [Card].
func (f Func) Process(ctx context.Context, command []byte) []byte { return f(ctx, command) }

// Recorder is a card that notes all that reaches the card inside it.
// It is safe for concurrent use, and meant for tests: its log has no bound.
type Recorder struct {
	Card

	mu  sync.Mutex
	log [][]byte
}

// Record wraps a card in a [Recorder].
func Record(card Card) *Recorder { return &Recorder{Card: card} }

// Reset implements [Card].
func (r *Recorder) Reset() {
	r.note(nil)
	r.Card.Reset()
}

// Process implements [Card].
func (r *Recorder) Process(ctx context.Context, command []byte) []byte {
	r.note(bytes.Clone(command))
	return r.Card.Process(ctx, command)
}

func (r *Recorder) note(entry []byte) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.log = append(r.log, entry)
}

// Take returns the commands since the last Take, with a nil entry for each reset.
func (r *Recorder) Take() [][]byte {
	r.mu.Lock()
	defer r.mu.Unlock()
	log := r.log
	r.log = nil
	return log
}

// TakeCommands is [Recorder.Take] without the resets.
func (r *Recorder) TakeCommands() [][]byte {
	return slices.DeleteFunc(r.Take(), func(entry []byte) bool { return entry == nil })
}

// Package ccid is a USB card reader with one slot for a simulated card. It notes all that the card goes through.
//
// It works at TPDU level, so the host's driver has to speak T=0 or T=1 to the card itself. Sections and tables are
// those of "USB Device Class: Smart Card, CCID", revision 1.1, as ccid_proto.h of Osmocom's reader firmware quotes
// them. The host's side is in commands.c and ifdhandler.c of libccid 1.6.2.
package ccid

import (
	"fmt"
	"sync"
	"time"

	"apdugate/drivers/sim"
)

// Entry is a line of a reader's log: one of the constants, or a [Command].
type Entry string

// What a reader does to a card.
const (
	PowerOn  Entry = "power on"
	PowerOff Entry = "power off"
	// WarmReset is a request for power while the card has it.
	WarmReset Entry = "warm reset"
	// USBReset starts the firmware afresh. Each plug has one or more.
	USBReset Entry = "USB reset"
)

// Command is the entry for a command that has reached the card.
func Command(command []byte) Entry { return Entry(fmt.Sprintf("%X", command)) }

// Reader is safe for concurrent use.
//
// It asks the host for more time for as long as the card takes over a command, so a card that never answers
// makes it a stuck reader. It then refuses every message with CMD_SLOT_BUSY (table 6.2-2), so a new pcscd
// alone does not help: that takes a USB reset, or a hand that pulls the card or the plug.
type Reader struct {
	moved chan struct{}

	mu   sync.Mutex
	card sim.Card
	// powered is the card's state since its last reset, or nil without power.
	powered *contact
	log     []Entry
	frozen  bool
	// blindFor is how long the slot seems empty after the host has cut the power.
	blindFor time.Duration
}

// contact is a card with power.
type contact struct {
	card sim.Card
	// blocks is nil on T=0.
	blocks *t1
}

// New returns an empty reader.
func New() *Reader { return &Reader{moved: make(chan struct{}, maxNotices)} }

// Insert puts a card in. One without an ATR is mute, as if it were upside down.
func (r *Reader) Insert(card sim.Card) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.powerOff()
	r.card = card
	select {
	case r.moved <- struct{}{}:
	default:
	}
}

// Remove pulls the card, even in the middle of a command.
func (r *Reader) Remove() { r.Insert(nil) }

// Freeze has the firmware ignore the host until the next USB reset.
func (r *Reader) Freeze() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.frozen = true
}

// LoseCardAtPowerOff has the slot seem empty for a while each time that the host cuts the power, as does a
// contactless reader that switches its field off and then has to find the card again.
func (r *Reader) LoseCardAtPowerOff(span time.Duration) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.blindFor = span
}

// TakeLog returns the entries since it was last called.
func (r *Reader) TakeLog() []Entry {
	r.mu.Lock()
	defer r.mu.Unlock()
	log := r.log
	r.log = nil
	return log
}

// HasPower reports whether there is a card with power.
func (r *Reader) HasPower() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.powered != nil
}

// powerOff needs the lock.
func (r *Reader) powerOff() {
	if r.powered != nil {
		r.log = append(r.log, PowerOff)
		r.powered = nil
	}
}

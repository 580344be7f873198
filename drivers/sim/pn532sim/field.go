package pn532sim

import (
	"cmp"
	"crypto/rand"
	"slices"
	"time"

	"apdugate/drivers"
	"apdugate/drivers/sim"
)

const (
	// resetTime is how long the field has to be off for a card to lose its state (ISO/IEC 14443-3).
	resetTime = 5 * time.Millisecond
	// chargeTime replaces it for [HoldsCharge].
	chargeTime = 80 * time.Millisecond
	// pollTime is one unanswered poll.
	pollTime = 5 * time.Millisecond
	// frameTime is how long the chip waits for a card that has gone.
	frameTime = 77 * time.Millisecond
)

// Target is a card as the radio sees it.
type Target struct {
	Technology drivers.Technology
	// UID is also the PUPI of type B and the IDm of type F. Without one, types A
	// and B draw a random one at each power-up.
	UID []byte
	// ATQA, SAK and ATS are for type A. The ATS starts with its length.
	ATQA [2]byte
	SAK  byte
	ATS  []byte
	// Card is nil for a card that takes no APDUs. With type F it gets and gives frames.
	Card sim.Card
	// ProtocolInfo ends the ATQB of type B. The default is a MOBIB card's, from pcsc-tools' list of ATRs.
	ProtocolInfo [3]byte
}

func (t *Target) protocolInfo() [3]byte { return cmp.Or(t.ProtocolInfo, [3]byte{0x33, 0x81, 0x81}) }

type cardState int

const (
	idle cardState = iota
	// selected is a card that answered a poll, and does not take blocks.
	selected
	active
	halted
)

// field is the radio and the card in it.
type field struct {
	on       bool
	offSince time.Time
	// polling retries an InListPassiveTarget that waits for ever.
	polling func()
	listed  bool // the chip believes in a target

	target *Target
	state  cardState
	uid    []byte
	protocol

	initiator
	listener listener // nil while the chip does not wait for the card
}

// Insert puts a card into the field as an eGK shows itself: type A with a random UID.
func (c *Chip) Insert(card sim.Card) {
	c.Present(Target{
		Technology: drivers.TypeA,
		ATQA:       [2]byte{0x00, 0x08},
		SAK:        0x20,
		ATS:        []byte{0x05, 0x78, 0x80, 0x80, 0x02},
		Card:       card,
	})
}

// Present puts a card into the field, in place of any other.
func (c *Chip) Present(target Target) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.remove()
	c.target = &target
	c.powerUp()
	if c.polling != nil {
		c.polling()
	}
}

// Remove takes the card away, even in the middle of a command.
func (c *Chip) Remove() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.remove()
}

// FieldIsOn reports whether the antenna is powered.
func (c *Chip) FieldIsOn() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.on
}

func (c *Chip) remove() {
	c.stopCard()
	c.target = nil
	c.state = idle
}

func (c *Chip) switchField(on bool) {
	switch {
	case on && !c.on && c.does(HoldsCharge):
		if time.Since(c.offSince) >= chargeTime {
			c.resetCard()
			c.powerUp()
		}
	case on && !c.on && time.Since(c.offSince) >= resetTime:
		c.powerUp()
	case !on && c.on:
		c.offSince = time.Now()
		c.listed = false
		c.stopCard()
		if !c.does(HoldsCharge) {
			c.resetCard()
		}
	}
	c.on = on
}

func (c *Chip) resetCard() {
	if c.target != nil && c.target.Card != nil {
		c.target.Card.Reset()
	}
}

func (c *Chip) powerUp() {
	c.state = idle
	if c.target == nil {
		return
	}
	c.uid = c.target.UID
	if c.uid == nil {
		c.uid = []byte{0x08, 0, 0, 0}
		rand.Read(c.uid[1:])
	}
}

func (c *Chip) deselect() {
	if c.listed && c.state != idle {
		c.state = halted
	}
	c.listed = false
}

// list is InListPassiveTarget. A card of type A or B that is already active does not answer
// (ISO/IEC 14443-3), and without a limit on its retries the chip polls for ever (libnfc).
func (c *Chip) list(modulation byte, initiator []byte) bool {
	var wanted drivers.Technology
	switch {
	case modulation == 0:
		wanted = drivers.TypeA
	case modulation <= 2 && len(initiator) == 5:
		wanted = drivers.TypeF
	case modulation == 3 && len(initiator) >= 1:
		wanted = drivers.TypeB
	case modulation != 4: // Jewel, of which there are none
		return false
	}
	c.switchField(true)
	c.listed = false
	c.polling = nil
	switch t := c.target; {
	case t != nil && t.Technology == wanted && (c.state == idle || wanted == drivers.TypeF):
		c.reply(0x4A, c.activate()...)
	case c.passiveRetries == 0xFF:
		c.polling = func() { c.list(modulation, initiator) }
	default:
		c.replyAfter(pollTime*time.Duration(c.passiveRetries+1), 0x4A, 0)
	}
	return true
}

// activate returns the count, the target's number and its record, as libnfc's
// pn53x_decode_target_data reads them. Those of type A match the traces in the tests.
func (c *Chip) activate() []byte {
	t := c.target
	c.stopCard()
	c.listed = true
	c.state = selected
	c.protocol = protocolOf(t)
	c.initiator = initiator{} // rule A
	c.answerSize = 64
	if c.does(TakesLargeFrames) {
		c.answerSize = 256
	}
	switch t.Technology {
	case drivers.TypeA:
		record := slices.Concat([]byte{1, 1}, t.ATQA[:], []byte{t.SAK, byte(len(c.uid))}, c.uid)
		if t.SAK&0x20 != 0 && c.autoRATS {
			c.state = active
			record = append(record, t.ATS...)
		}
		return record
	case drivers.TypeB:
		return c.activateB()
	default:
		return slices.Concat([]byte{1, 1, 18, 0x01}, c.uid, []byte{0x03, 0x01, 0x4B, 0x02, 0x4F, 0x49, 0x93, 0xFF})
	}
}

// activateB includes ATTRIB, which the chip sends by itself (nfcpy's sense_ttb).
func (c *Chip) activateB() []byte {
	info := c.target.protocolInfo()
	if info[1]&1 != 0 { // it follows part 4
		c.state = active
	}
	if c.takesCID && !c.does(AssignsNoCID) {
		c.cid = 1
	}
	answer := c.cid
	if c.does(HidesCID) {
		answer = 0
	}
	return slices.Concat([]byte{1, 1, 0x50}, c.uid, []byte{0, 0, 0, 0}, info[:], []byte{1, answer})
}

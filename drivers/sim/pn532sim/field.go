package pn532sim

import (
	"context"
	"crypto/rand"
	"slices"
	"time"

	"apdugate/drivers"
	"apdugate/drivers/sim"
)

const (
	// resetTime is how long the field has to be off for a card to lose its state.
	resetTime = 5 * time.Millisecond
	// pollTime is one unanswered poll.
	pollTime = 5 * time.Millisecond
	// frameTime is how long the chip waits for a card that has gone.
	frameTime = 77 * time.Millisecond

	maxCommand = 65544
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
}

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
	// command and response are the parts of a chain that have come, and that are still to go.
	command, response []byte
	// blockNumber and lastBlock are the card's side of ISO/IEC 14443-4.
	blockNumber byte
	lastBlock   []byte
	// interrupt stops the card's work and waits for that. It is nil while the card is not working.
	interrupt func()
}

// Insert puts a card into the field as an eGK shows itself: type A with a random UID.
func (c *Chip) Insert(card sim.Card) {
	c.Present(Target{Technology: drivers.TypeA, ATQA: [2]byte{0x00, 0x08}, SAK: 0x20, ATS: []byte{0x05, 0x78, 0x80, 0x80, 0x02}, Card: card})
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
	awaited := c.interrupt != nil && c.cancel != nil
	c.stopCard()
	c.target, c.state = nil, idle
	if awaited {
		c.replyAfter(frameTime, 0x40, statusTimeout)
	}
}

func (c *Chip) stopCard() {
	if c.interrupt != nil {
		c.interrupt()
	}
	c.interrupt, c.command, c.response = nil, nil, nil
}

func (c *Chip) switchField(on bool) {
	switch {
	case on && !c.on && time.Since(c.offSince) >= resetTime:
		c.powerUp()
	case !on && c.on:
		c.offSince, c.listed = time.Now(), false
		c.stopCard()
		if c.target != nil && c.target.Card != nil {
			c.target.Card.Reset()
		}
	}
	c.on = on
}

func (c *Chip) powerUp() {
	if c.state = idle; c.target == nil {
		return
	}
	if c.uid = c.target.UID; c.uid == nil {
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

// list is InListPassiveTarget.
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
	c.listed, c.polling = false, nil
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

// activate returns the count, the target's number and its record.
func (c *Chip) activate() []byte {
	t := c.target
	c.listed, c.state, c.blockNumber, c.lastBlock = true, selected, 1, nil
	switch t.Technology {
	case drivers.TypeA:
		record := slices.Concat([]byte{1, 1}, t.ATQA[:], []byte{t.SAK, byte(len(c.uid))}, c.uid)
		if t.SAK&0x20 != 0 && c.autoRATS {
			c.state, record = active, append(record, t.ATS...)
		}
		return record
	case drivers.TypeB:
		c.state = active
		return slices.Concat([]byte{1, 1, 0x50}, c.uid, []byte{0, 0, 0, 0, 0x33, 0x81, 0x81, 1, 0x00})
	default:
		return slices.Concat([]byte{1, 1, 18, 0x01}, c.uid, []byte{0x03, 0x01, 0x4B, 0x02, 0x4F, 0x49, 0x93, 0xFF})
	}
}

// probe answers a presence check. A card that is working does not hear it.
func (c *Chip) probe(code byte, understood bool, blockNumber byte) {
	switch {
	case !understood || !c.on || c.state != active || c.interrupt != nil:
		c.replyAfter(c.rawTimeout, code, statusTimeout)
	case code == 0x42 && blockNumber == c.blockNumber && c.lastBlock != nil: // rule 11
		c.reply(code, append([]byte{statusOK, 0x02 | c.blockNumber}, c.lastBlock...)...)
	case code == 0x42:
		c.reply(code, statusOK, 0xA2|c.blockNumber) // R(ACK)
	default:
		c.reply(code, statusOK)
	}
}

// dataExchange is InDataExchange.
func (c *Chip) dataExchange(number byte, data []byte) {
	switch {
	case !c.listed || number&^statusMore != 1:
		c.reply(0x40, statusWrongContext)
	case c.state == idle || c.state != active && c.target.Technology != drivers.TypeF || c.target.Card == nil || c.interrupt != nil || len(c.command) > maxCommand:
		c.replyAfter(frameTime, 0x40, statusTimeout)
	case c.striking.Kind == RadioError:
		c.command, c.response = nil, nil
		c.reply(0x40, statusCRC)
	case len(c.response) > 0 && len(data) == 0:
		c.sendResponse()
	case number&statusMore != 0:
		c.command = append(c.command, data...)
		c.reply(0x40, statusOK)
	default:
		c.work(append(c.command, data...))
	}
}

// work has the card run a command. It goes on when the host aborts, as a card would.
func (c *Chip) work(command []byte) {
	powered, cutPower := context.WithCancel(context.Background())
	awaited, abort := context.WithCancel(context.Background())
	stopped := make(chan struct{})
	c.command, c.response, c.cancel = nil, nil, abort
	c.interrupt = func() {
		cutPower()
		<-stopped
	}
	go func(card sim.Card) {
		defer cutPower()
		response := card.Process(powered, command)
		close(stopped)
		c.mu.Lock()
		defer c.mu.Unlock()
		if powered.Err() != nil {
			return
		}
		if c.interrupt = nil; awaited.Err() == nil && response == nil {
			c.replyAfter(frameTime, 0x40, statusTimeout)
		} else if awaited.Err() == nil {
			c.response = response
			c.sendResponse()
		}
	}(c.target.Card)
}

// sendResponse varies its pieces, since a host must not count on their size.
func (c *Chip) sendResponse() {
	size, status := len(c.response), byte(statusOK)
	if size > 262 {
		size, status = 262-size%11, statusMore
	}
	c.reply(0x40, append([]byte{status}, c.response[:size]...)...)
	c.blockNumber, c.lastBlock, c.response = c.blockNumber^1, c.response[:min(size, 253)], c.response[size:]
}

package pn532sim

import (
	"context"
	"slices"
	"time"

	"apdugate/drivers"
	"apdugate/drivers/sim"
)

// This file is the card's side of ISO/IEC 14443-4 §7. The rules have the standard's
// numbers, and follow their quotations in SoloKeys' nfc-device.

// The first byte of a block, without its number and the bit for a CID.
const (
	pcbInformation = 0x02
	pcbChaining    = 0x12
	pcbACK         = 0xA2
	pcbNAK         = 0xB2
	pcbDeselect    = 0xC2
	pcbWTX         = 0xF2

	pcbHasCID = 0x08
)

const (
	crcSize    = 2
	maxCommand = 65544
	// longestWait is the frame waiting time for FWI 14, which also caps an extension (§7.3).
	longestWait = 302 * time.Microsecond << 14
	// extension is the card's WTXM.
	extension = 20
)

// protocol is a card's state from its activation on.
type protocol struct {
	// frameSize is the most that the card takes, and answerSize the most that it may send.
	frameSize, answerSize int
	waitingTime           time.Duration
	takesCID              bool
	cid                   byte

	number    byte
	usesCID   bool   // in the block that it answers
	lastBlock []byte // without a CID
	// command and response are the parts of a chain that have come, and that are still to go.
	command, response []byte
	chained           bool // the last answer took several blocks

	// awaitsWTX is set between the card's request for time and the answer. held is a block that waits for that.
	awaitsWTX bool
	held      []byte
	askTimer  *time.Timer
	// interrupt stops the card's work and waits for that. It is nil while the card is not working.
	interrupt func()
}

func frameSizeOf(index byte) int { return []int{16, 24, 32, 40, 48, 64, 96, 128, 256}[min(index, 8)] }

// protocolOf reads the ATS (§5.2) or the ATQB. The tables and defaults are those of nfcpy's tt4.py.
func protocolOf(t *Target) protocol {
	sizeIndex := byte(2)
	timeIndex := byte(4)
	takesCID := true
	if t.Technology == drivers.TypeB {
		info := t.protocolInfo()
		sizeIndex = info[1] >> 4
		timeIndex = info[2] >> 4
		takesCID = info[2]&1 != 0
	} else if len(t.ATS) > 1 {
		format := t.ATS[1]
		rest := slices.Concat(t.ATS[2:], make([]byte, 3))
		sizeIndex = format & 0x0F
		rest = rest[format>>4&1:]
		if format&0x20 != 0 {
			timeIndex = rest[0] >> 4
			rest = rest[1:]
		}
		takesCID = format&0x40 == 0 || rest[0]&2 != 0
	}
	if timeIndex == 15 {
		timeIndex = 4
	}
	return protocol{
		frameSize:   frameSizeOf(sizeIndex),
		waitingTime: 302 * time.Microsecond << timeIndex,
		takesCID:    takesCID,
		number:      1, // rule C
	}
}

// cardHears takes a frame. The card is silent on any that it cannot use, and while it works.
func (c *Chip) cardHears(frame []byte) {
	if c.on && c.state == selected && len(frame) == 2 && frame[0] == 0xE0 && len(c.target.ATS) > 0 {
		c.takeRATS(frame[1])
		return
	}
	busy := c.interrupt != nil && !c.awaitsWTX
	if !c.on || c.state != active || busy || len(frame) == 0 || len(frame)+crcSize > c.frameSize {
		return
	}
	pcb := frame[0] &^ (pcbHasCID | 1)
	number := frame[0] & 1
	data := frame[1:]
	// §7.1.2.2: only a card with the CID 0 also takes blocks without one.
	hasCID := frame[0]&pcbHasCID != 0
	switch {
	case hasCID && c.takesCID && len(data) > 0 && data[0] == c.cid:
		data = data[1:]
	case hasCID, c.cid != 0:
		return
	}
	c.usesCID = hasCID
	switch pcb {
	case pcbInformation, pcbChaining:
		c.takeInformation(pcb, number, data)
	case pcbACK, pcbNAK:
		if len(data) == 0 {
			c.takeReceipt(pcb, number)
		}
	case pcbWTX:
		if c.awaitsWTX && slices.Equal(data, []byte{extension}) { // rule 3
			c.takeTime()
		}
	case pcbDeselect:
		c.stopCard()
		c.state = halted
		c.cardSends([]byte{pcbDeselect})
	}
}

// takeRATS is for a host that has switched the chip's own off, as nfcpy does (§5.1).
func (c *Chip) takeRATS(parameter byte) {
	c.state = active
	if c.takesCID {
		c.cid = parameter & 0x0F
	}
	c.answerSize = frameSizeOf(parameter >> 4)
	c.chipHears(c.target.ATS)
}

func (c *Chip) takeInformation(pcb, number byte, data []byte) {
	outOfTurn := c.does(ChecksBlockNumber) && number == c.number
	if c.target.Card == nil || c.awaitsWTX || outOfTurn || len(c.command) > maxCommand {
		return
	}
	c.number ^= 1 // rule D
	c.command = append(c.command, data...)
	c.response = nil
	c.lastBlock = nil
	c.chained = false
	if pcb == pcbChaining {
		c.cardAnswers([]byte{pcbACK | c.number}) // rule 2
		return
	}
	command := c.command
	c.command = nil
	c.askForTimeWithin(c.waitingTime)
	c.work(command, func(response []byte) { // rule 10
		c.askTimer.Stop()
		if response != nil {
			c.response = response
			c.cardAnswers(c.nextPiece())
		}
	})
}

func (c *Chip) takeReceipt(pcb, number byte) {
	switch {
	case pcb == pcbNAK && c.does(IgnoresNAK), pcb == pcbNAK && number == 1 && c.does(HearsOnlyNAK0):
	case pcb == pcbNAK && c.does(MirrorsNAK):
		c.cardSends([]byte{pcbACK | number})
	case pcb == pcbNAK && c.does(FlipsNAK):
		c.cardSends([]byte{pcbACK | number ^ 1})
	case number == c.number && c.lastBlock != nil: // rule 11
		if !c.does(RepeatsOnlyInChains) || c.chained || c.lastBlock[0]&0x80 != 0 {
			c.cardSends(c.lastBlock)
		}
	case pcb == pcbNAK && (number != c.number || c.does(AcknowledgesEveryNAK)): // rule 12
		c.cardSends([]byte{pcbACK | c.number})
	case pcb == pcbACK && number != c.number && len(c.response) > 0: // rules 13 and E
		c.number ^= 1
		c.cardAnswers(c.nextPiece())
	}
}

// nextPiece fills the frame that was offered in RATS or ATTRIB.
func (c *Chip) nextPiece() []byte {
	room := c.answerSize - crcSize - 1
	if c.usesCID {
		room--
	}
	piece := c.response[:min(room, len(c.response))]
	c.response = c.response[len(piece):]
	pcb := byte(pcbInformation)
	if len(c.response) > 0 {
		pcb = pcbChaining
		c.chained = true
	}
	return append([]byte{pcb | c.number}, piece...)
}

// cardAnswers sends a new block, once any request for time has been answered.
func (c *Chip) cardAnswers(block []byte) {
	switch {
	case c.awaitsWTX:
		c.held = block
	case c.does(AlwaysAsksForTime):
		c.held = block
		c.askForTime()
	default:
		c.lastBlock = block
		c.cardSends(block)
	}
}

// askForTimeWithin has a working card speak up before its time is over (rule 9).
func (c *Chip) askForTimeWithin(limit time.Duration) {
	var timer *time.Timer
	timer = time.AfterFunc(limit*9/10, func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		if c.askTimer == timer && c.interrupt != nil {
			c.askForTime()
		}
	})
	c.askTimer = timer
}

func (c *Chip) askForTime() {
	const powerLevel = 0x40 // shares the byte, and must not come back (§7.3)
	c.awaitsWTX = true
	c.lastBlock = []byte{pcbWTX, powerLevel | extension}
	c.cardSends(c.lastBlock)
}

func (c *Chip) takeTime() {
	c.awaitsWTX = false
	c.lastBlock = c.held
	c.held = nil
	if c.lastBlock != nil {
		c.cardSends(c.lastBlock)
	} else if c.interrupt != nil {
		c.askForTimeWithin(min(extension*c.waitingTime, longestWait))
	}
}

func (c *Chip) cardSends(block []byte) {
	if c.usesCID {
		block = slices.Concat([]byte{block[0] | pcbHasCID, c.cid}, block[1:])
	}
	c.chipHears(block)
}

// work has the card run a command. It goes on when the host aborts, as a card would.
func (c *Chip) work(command []byte, done func(response []byte)) {
	powered, cutPower := context.WithCancel(context.Background())
	stopped := make(chan struct{})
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
		if powered.Err() == nil {
			c.interrupt = nil
			done(response)
		}
	}(c.target.Card)
}

func (c *Chip) stopCard() {
	if c.interrupt != nil {
		c.interrupt()
	}
	if c.askTimer != nil {
		c.askTimer.Stop()
	}
	c.interrupt = nil
	c.command = nil
	c.response = nil
	c.awaitsWTX = false
	c.held = nil
}

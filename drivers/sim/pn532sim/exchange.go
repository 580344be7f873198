package pn532sim

import (
	"slices"
	"time"

	"apdugate/drivers"
)

// This file has the commands that reach a card. Their formats and status bytes are those of libnfc's pn53x.c.

// maxPiece is the most data in a reply to InDataExchange (Linux's pn533.h).
const maxPiece = 262

// initiator is the chip's side of ISO/IEC 14443-4, for InDataExchange.
type initiator struct {
	ownNumber byte
	// joined holds the pieces that came with MI, and received what the host has not fetched.
	joined, received []byte
	cardHasMore      bool
}

// listener gets a frame from the card, or else the status that says why there is none.
type listener func(frame []byte, status byte)

// listen waits for the card. A limit of zero is none (nfcpy's pn53x.py).
func (c *Chip) listen(limit time.Duration, heard listener) {
	c.cancelWait()
	c.listener = heard
	if limit > 0 {
		c.after(limit, func() {
			c.listener = nil
			heard(nil, statusTimeout)
		})
	}
}

// air sends the card a frame, and listens.
func (c *Chip) air(frame []byte, limit time.Duration, heard listener) {
	c.listen(limit, heard)
	switch {
	case c.strikes(RadioError):
		c.cancelWait()
		heard(nil, statusCRC)
	case !c.strikes(LostBlock):
		c.cardHears(frame)
	}
}

// chipHears loses a frame for which nobody listens.
func (c *Chip) chipHears(frame []byte) {
	heard := c.listener
	if heard == nil || c.strikes(LostAnswer) {
		return
	}
	c.cancelWait()
	if c.strikes(DamagedAnswer) {
		heard(nil, statusCRC)
	} else {
		heard(frame, statusOK)
	}
}

// communicateThru adds a CRC and nothing else: nfcpy does all of ISO-DEP over it, within
// the time that it sets in RFConfiguration. After silence the chip sends the very same
// frame again, as often as MaxRtyCOM says (libnfc).
func (c *Chip) communicateThru(frame []byte, retries byte) {
	c.air(frame, c.rawTimeout, func(answer []byte, status byte) {
		if status == statusTimeout && retries > 0 {
			c.communicateThru(frame, retries-1)
			return
		}
		if c.does(SharesBlockNumber) {
			c.ownNumber = c.number ^ 1
		}
		c.reply(CommunicateThru, append([]byte{status}, answer...)...)
	})
}

// diagnosePresence is Diagnose 06.
func (c *Chip) diagnosePresence() {
	if !c.listed || c.target != nil && c.target.Technology == drivers.TypeB && !c.does(DiagnosesTypeB) {
		c.reply(0x00, statusWrongContext)
		return
	}
	c.air(c.ownBlock(pcbNAK|c.ownNumber, nil), c.rawTimeout, func(_ []byte, status byte) { c.reply(0x00, status) })
}

// dataExchange is InDataExchange.
func (c *Chip) dataExchange(number byte, data []byte) {
	switch {
	case !c.listed || number&^statusMore != 1: // as a real chip did, in the traces of the tests
		c.reply(DataExchange, statusWrongContext)
	case c.strikes(RadioError):
		c.initiator = initiator{ownNumber: c.ownNumber}
		c.reply(DataExchange, statusCRC)
	case c.target != nil && c.target.Technology == drivers.TypeF:
		c.exchangeFrame(data)
	case len(data) == 0 && (c.cardHasMore || len(c.received) > 0): // as Linux's pn533 fetches the rest
		c.passOn()
	case number&statusMore != 0 && c.does(ChainsOnMI) && len(c.joined) <= maxCommand:
		c.joined = append(c.joined, data...)
		c.reply(DataExchange, statusOK)
	default:
		command := append(c.joined, data...) //nolint:gocritic // joined ends here
		c.initiator = initiator{ownNumber: c.ownNumber}
		c.sendChain(command)
	}
}

// exchangeFrame is for type F, which has no blocks.
func (c *Chip) exchangeFrame(frame []byte) {
	if c.state != idle && c.target.Card != nil && c.interrupt == nil {
		c.work(frame, func(answer []byte) {
			if answer != nil {
				c.chipHears(answer[:min(len(answer), maxPiece)])
			}
		})
	}
	c.listen(frameTime, c.patiently(func(answer []byte, status byte) {
		c.reply(DataExchange, append([]byte{status}, answer...)...)
	}))
}

// patiently keeps listening to a card that works, since a busy machine may run its timer late.
func (c *Chip) patiently(heard listener) listener {
	return func(frame []byte, status byte) {
		if status == statusTimeout && c.interrupt != nil && !c.awaitsWTX {
			c.listen(frameTime, c.patiently(heard))
		} else {
			heard(frame, status)
		}
	}
}

func (c *Chip) ownBlock(pcb byte, data []byte) []byte {
	if c.cid != 0 {
		return slices.Concat([]byte{pcb | pcbHasCID, c.cid}, data)
	}
	return append([]byte{pcb}, data...)
}

// ownExchange sends one block and grants any time. It mends no error, which is the least that a chip could do.
func (c *Chip) ownExchange(pcb byte, data []byte, next func(pcb byte, data []byte)) {
	c.air(c.ownBlock(pcb, data), frameTime, c.patiently(func(frame []byte, status byte) {
		if status != statusOK {
			c.reply(DataExchange, status)
			return
		}
		pcb := frame[0] &^ pcbHasCID
		data := frame[len(c.ownBlock(0, nil)):]
		switch {
		case pcb == pcbWTX:
			c.ownExchange(pcbWTX, []byte{data[0] & 0x3F}, next)
		case pcb&1 != c.ownNumber:
			c.reply(DataExchange, statusProtocol)
		default:
			c.ownNumber ^= 1 // rule B
			next(pcb&^1, data)
		}
	}))
}

func (c *Chip) sendChain(command []byte) {
	room := max(c.frameSize-crcSize-len(c.ownBlock(0, nil)), 1)
	if len(command) <= room {
		c.ownExchange(pcbInformation|c.ownNumber, command, c.collect)
		return
	}
	c.ownExchange(pcbChaining|c.ownNumber, command[:room], func(byte, []byte) { c.sendChain(command[room:]) })
}

func (c *Chip) collect(pcb byte, data []byte) {
	c.received = append(c.received, data...)
	c.cardHasMore = pcb == pcbChaining
	c.passOn()
}

// passOn varies its pieces, since no source gives their size.
func (c *Chip) passOn() {
	if c.cardHasMore && len(c.received) <= maxPiece {
		c.ownExchange(pcbACK|c.ownNumber, nil, c.collect)
		return
	}
	size := len(c.received)
	status := byte(statusOK)
	if size > maxPiece {
		size = maxPiece - size%11
		status = statusMore
	}
	c.reply(DataExchange, append([]byte{status}, c.received[:size]...)...)
	c.received = c.received[size:]
}

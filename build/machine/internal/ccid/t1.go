package ccid

import (
	"cmp"
	"slices"
)

// The bits of a block's control byte (PCB), as libccid's openct/proto-t1.c has them from ISO/IEC 7816-3 §11.
const (
	blockKind   = 0xC0
	rBlock      = 0x80
	moreFollows = 0x20 // in an I-block
	sResponse   = 0x20
	sResynch    = 0xC0
	sSize       = 0xC1

	iSequenceShift = 6
	rSequenceShift = 4

	checksumError = 0x01
	otherError    = 0x02

	// maxInformation is what a reader asks for that negotiates the block size by itself.
	maxInformation = 254
	// maxCommand is an extended command with 65,535 bytes of data and an Le.
	maxCommand = 65544
)

// t1 is a card's side of the block protocol. The zero value is its state after a reset.
type t1 struct {
	// toSend and toReceive are the numbers, 0 or 1, of the next I-blocks.
	toSend, toReceive byte
	size              int // zero until the terminal sets it
	command, unsent   []byte
	last              []byte
}

// receive takes a block. It returns the block that answers it, or else a whole command, which needs respond.
func (t *t1) receive(block []byte) (answer, command []byte) {
	if len(block) < 4 || len(block) != 4+int(block[2]) || checksum(block) != 0 {
		return t.ready(checksumError), nil
	}
	control, information := block[1], block[3:len(block)-1]
	switch {
	case control&rBlock == 0:
		return t.receiveInformation(control, information)
	case control&blockKind == rBlock && control>>rSequenceShift&1 == t.toSend && len(t.unsent) > 0:
		return t.respond(t.unsent), nil
	case control&blockKind == rBlock && t.last != nil:
		return t.last, nil
	case control == sResynch:
		*t = t1{}
		return t.block(control|sResponse, nil), nil
	case control == sSize && len(information) == 1:
		t.size = int(information[0])
		return t.block(control|sResponse, information), nil
	}
	return t.ready(otherError), nil
}

func (t *t1) receiveInformation(control byte, information []byte) (answer, command []byte) {
	if control>>iSequenceShift != t.toReceive || len(t.command)+len(information) > maxCommand {
		return t.ready(otherError), nil
	}
	t.toReceive ^= 1
	t.command = append(t.command, information...)
	if control&moreFollows != 0 {
		return t.ready(0), nil
	}
	command, t.command = t.command, nil
	return nil, command
}

// respond returns the first block of a response, and keeps the rest until it is asked for.
func (t *t1) respond(response []byte) []byte {
	size := min(len(response), cmp.Or(t.size, maxInformation))
	control := t.toSend << iSequenceShift
	t.toSend ^= 1
	t.unsent = response[size:]
	if len(t.unsent) > 0 {
		control |= moreFollows
	}
	return t.block(control, response[:size])
}

func (t *t1) ready(complaint byte) []byte {
	return t.block(rBlock|t.toReceive<<rSequenceShift|complaint, nil)
}

func (t *t1) block(control byte, information []byte) []byte {
	block := slices.Concat([]byte{0, control, byte(len(information))}, information)
	block = append(block, checksum(block))
	t.last = block
	return block
}

func checksum(block []byte) (sum byte) {
	for _, b := range block {
		sum ^= b
	}
	return sum
}

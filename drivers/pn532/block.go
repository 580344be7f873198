package pn532

import (
	"cmp"
	"time"
)

// blockKind is the first byte of a block of ISO/IEC 14443-4 §7.1, without its number and the bit for a CID.
type blockKind byte

const (
	invalidBlock blockKind = 0x00
	lastPiece    blockKind = 0x02 // I-block
	chainedPiece blockKind = 0x12 // I-block that another follows
	ackBlock     blockKind = 0xA2
	nakBlock     blockKind = 0xB2
	wtxBlock     blockKind = 0xF2

	hasCID = 0x08
)

type block struct {
	kind   blockKind
	number byte
	data   []byte
}

func (b block) isInformation() bool { return b.kind == lastPiece || b.kind == chainedPiece }

// isNumbered reports a block that carries the card's block number.
func (b block) isNumbered() bool { return b.isInformation() || b.kind == ackBlock }

// is reports a block of this kind and number.
func (b block) is(kind blockKind, number byte) bool { return b.kind == kind && b.number == number }

// encode leaves the CID 0 out, which suits cards with and without support for one.
func (b block) encode(cid byte) []byte {
	if cid == 0 {
		return append([]byte{byte(b.kind) | b.number}, b.data...)
	}
	return append([]byte{byte(b.kind) | b.number | hasCID, cid}, b.data...)
}

// decodeBlock returns an invalidBlock for all that a card may not send us.
func decodeBlock(frame []byte, cid byte) block {
	if len(frame) == 0 {
		return block{}
	}
	b := block{kind: blockKind(frame[0] &^ (hasCID | 1)), number: frame[0] & 1, data: frame[1:]}
	if frame[0]&hasCID != 0 {
		if len(b.data) == 0 || b.data[0]&0x0F != cid { // the upper bits tell of the card's power
			return block{}
		}
		b.data = b.data[1:]
	}
	switch {
	case b.isInformation(), b.kind == ackBlock && len(b.data) == 0:
		return b
	case b.is(wtxBlock, 0) && len(b.data) == 1 && b.data[0]&0x3F != 0:
		b.data = []byte{b.data[0] & 0x3F} // as in the CID
		return b
	}
	return block{}
}

const (
	// timeUnit is 4096 cycles of the carrier. Waiting and guard times are powers of two of it.
	timeUnit = 302065 * time.Nanosecond
	// longestWait also caps an extension (§7.3).
	longestWait = timeUnit << 14
	// waitMargin is the standard's ΔFWT.
	waitMargin = 12 * timeUnit

	defaultSizeIndex = 2
	defaultTimeIndex = 4
	reservedIndex    = 15
)

// link is the reader's side of ISO/IEC 14443-4, for one activation of one card.
type link struct {
	frameSize   int           // FSC
	waitingTime time.Duration // FWT
	// readyAt ends the card's guard time after its ATS.
	readyAt time.Time
	// cids are those that the card may have, the likeliest first. An answer leaves one.
	cids []byte

	// number is that of our next block. It starts as 0 (rule A).
	number byte
	// chipSent is set once the chip has sent blocks, which it does not count for us.
	// unsure is set from then until the card shows its number.
	chipSent, unsure bool
	// hostSends is set once we have taken over. The chip's own count is stale from then on.
	hostSends bool
	// recovers is set if the card's answers to R(NAK) can be believed.
	recovers bool
}

// newLink takes FSCI and FWI. Reserved values count as §5.2 says.
func newLink(sizeIndex, timeIndex byte, cids ...byte) link {
	sizes := [...]int{16, 24, 32, 40, 48, 64, 96, 128, 256}
	if timeIndex == reservedIndex {
		timeIndex = defaultTimeIndex
	}
	return link{frameSize: sizes[min(sizeIndex, 8)], waitingTime: timeUnit << timeIndex, cids: cids}
}

// linkOfTypeB takes the CID from the card's answer to the chip's ATTRIB. libnfc
// (pn53x_ISO14443B_4_is_present) always sends to 1, so that is tried too.
func linkOfTypeB(protocolInfo []byte, attribAnswer byte) link {
	cid := attribAnswer & 0x0F
	other := byte(0)
	if cid == 0 {
		other = 1
	}
	return newLink(protocolInfo[1]>>4, protocolInfo[2]>>4, cid, other)
}

// pieceSize is how much of a command fits a block, and that a normal frame to the chip.
func (l *link) pieceSize() int {
	const (
		crcSize     = 2
		normalFrame = 252
	)
	return min(l.frameSize-crcSize, normalFrame) - len(block{}.encode(l.cids[0]))
}

// wait is how long the card may take, after asking for so many times as long. Zero is once.
func (l *link) wait(multiplier byte) time.Duration {
	return min(l.waitingTime*time.Duration(cmp.Or(multiplier, 1)), longestWait) + waitMargin
}

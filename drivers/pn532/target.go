package pn532

import (
	"bytes"
	"errors"
	"slices"
	"time"

	"golang.org/x/crypto/cryptobyte"

	"apdugate/drivers"
)

// swapTime is too short for a hand to change cards.
const swapTime = time.Second

// target is an activated card, as InListPassiveTarget describes it.
type target struct {
	technology drivers.Technology
	uid        []byte
	// takesAPDUs is set for ISO/IEC 14443-4.
	takesAPDUs bool
	// historical is what goes into the ATR.
	historical []byte
	// keepsUID is set once the UID has outlasted a reset.
	keepsUID bool
	// ignoresNAK is set for a card that answers no presence check. It is carried over a reset.
	ignoresNAK bool

	// used is set once the card may have state.
	used bool
	link link
}

// answersProbes reports whether the card's presence can be checked without a reset.
func (t *target) answersProbes() bool { return t.takesAPDUs && !t.ignoresNAK }

var errTargetRecord = errors.New("the chip's description of a card is malformed")

// parseTarget reads the reply to InListPassiveTarget. It returns nil for an empty field.
func parseTarget(technology drivers.Technology, reply []byte) (*target, error) {
	if len(reply) > 0 && reply[0] == 0 {
		return nil, nil
	}
	t := &target{technology: technology}
	record := cryptobyte.String(reply)
	parse := t.parseF
	switch technology {
	case drivers.TypeA:
		parse = t.parseA
	case drivers.TypeB:
		parse = t.parseB
	default:
	}
	if !record.Skip(2) || !parse(record) { // the count, and the target's number
		return nil, errTargetRecord
	}
	return t, nil
}

func (t *target) parseA(record cryptobyte.String) bool {
	const isoDEP = 0x20
	var sak, atsLength uint8
	var ats cryptobyte.String
	ok := record.Skip(2) && record.ReadUint8(&sak) && record.ReadUint8LengthPrefixed((*cryptobyte.String)(&t.uid))
	if !ok || len(t.uid) < 4 {
		return false
	}
	if sak&isoDEP == 0 || !record.ReadUint8(&atsLength) {
		t.historical = storageCard(0x03, map[uint8]byte{0x08: 1, 0x88: 1, 0x18: 2, 0x00: 3, 0x09: 0x26}[sak])
		return true
	}
	if !record.ReadBytes((*[]byte)(&ats), int(atsLength)-1) {
		return false
	}
	return t.parseATS(ats)
}

// parseATS reads what follows the length (ISO/IEC 14443-4 §5.2). All of it may be missing.
func (t *target) parseATS(ats cryptobyte.String) bool {
	const (
		hasTA = 0x10
		hasTB = 0x20
		hasTC = 0x40
	)
	format := uint8(defaultSizeIndex)
	times := uint8(defaultTimeIndex << 4)
	ats.ReadUint8(&format)
	if format&hasTA != 0 && !ats.Skip(1) ||
		format&hasTB != 0 && !ats.ReadUint8(&times) ||
		format&hasTC != 0 && !ats.Skip(1) {
		return false
	}
	t.takesAPDUs = true
	t.historical = ats
	t.link = newLink(format&0x0F, times>>4, 0) // the chip's RATS gives the CID 0, as libnfc's B2 shows
	if guardIndex := times & 0x0F; guardIndex != 0 && guardIndex != reservedIndex {
		t.link.readyAt = time.Now().Add(timeUnit << guardIndex)
	}
	return true
}

func (t *target) parseB(record cryptobyte.String) bool {
	var application []byte
	var attrib cryptobyte.String
	ok := record.Skip(1) && record.ReadBytes(&t.uid, 4) && record.ReadBytes(&application, 7) &&
		record.ReadUint8LengthPrefixed(&attrib)
	if !ok {
		return false
	}
	var attribAnswer uint8 // MBLI and CID
	attrib.ReadUint8(&attribAnswer)
	protocolInfo := application[4:]
	t.takesAPDUs = protocolInfo[1]&1 != 0
	t.historical = append(slices.Clone(application), attribAnswer&0xF0)
	t.link = linkOfTypeB(protocolInfo, attribAnswer)
	return true
}

func (t *target) parseF(record cryptobyte.String) bool {
	t.historical = storageCard(0x11, 0x3B)
	return record.Skip(2) && record.ReadBytes(&t.uid, 8)
}

// storageCard names a card that has no historical bytes of its own (PC/SC part 3 §3.1.3.2.3.2).
func storageCard(standard, name byte) []byte {
	return []byte{0x80, 0x4F, 0x0C, 0xA0, 0x00, 0x00, 0x03, 0x06, standard, 0x00, name, 0, 0, 0, 0}
}

func (t *target) info() drivers.CardInfo {
	historical := t.historical[:min(len(t.historical), 15)]
	atr := append([]byte{0x3B, 0x80 | byte(len(historical)), 0x80, 0x01}, historical...)
	var check byte
	for _, b := range atr[1:] {
		check ^= b
	}
	return drivers.CardInfo{ATR: append(atr, check), Technology: t.technology}
}

// hasRandomUID reports a UID that may change with each power-up. Type B does not mark those.
func (t *target) hasRandomUID() bool {
	return t.technology == drivers.TypeB && !t.keepsUID ||
		t.technology == drivers.TypeA && len(t.uid) == 4 && t.uid[0] == 0x08
}

// isSameCard judges a card that was found after this one had been out of sight for a while.
func (t *target) isSameCard(found *target, unseen time.Duration) bool {
	if !bytes.Equal(t.historical, found.historical) {
		return false
	}
	return bytes.Equal(t.uid, found.uid) || t.hasRandomUID() && found.hasRandomUID() && unseen < swapTime
}

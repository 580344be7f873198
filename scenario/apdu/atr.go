package apdu

import (
	"errors"
	"math/bits"
	"slices"
)

// ATR is an answer to reset, decoded (ISO/IEC 7816-3 §8).
type ATR struct {
	// Protocols lists the T numbers that the card offers.
	Protocols []int
	// ClocksPerBit is Fi divided by Di, at the card's highest speed. It is zero for a reserved value.
	ClocksPerBit int
	// BlockSize is the most that the card takes in one T=1 block, or zero without T=1.
	BlockSize  int
	Historical []byte
	// Contactless is set for the ATR that a PC/SC reader makes up.
	Contactless bool
}

var (
	clockRates = [16]int{372, 372, 558, 744, 1116, 1488, 1860, 0, 0, 512, 768, 1024, 1536, 2048}
	baudRates  = [16]int{0, 1, 2, 4, 8, 16, 32, 64, 12, 20}

	errShortATR = errors.New("the ATR is cut short")
)

// ParseATR decodes an ATR and checks its length and checksum.
func ParseATR(raw []byte) (ATR, error) {
	if len(raw) < 2 || raw[0] != 0x3B && raw[0] != 0x3F {
		return ATR{}, errors.New("this is not the ATR of a processor card")
	}
	isContactless := len(raw) >= 4 && raw[1]&0xF0 == 0x80 && raw[2] == 0x80 && raw[3] == 0x01
	atr := ATR{ClocksPerBit: 372, Contactless: isContactless}
	rest := raw[2:]
	hasChecksum := false
	// Each group's first byte says which of TA, TB, TC and TD follow, and from the second on names a protocol.
	indicator := raw[1]
	for group := 1; ; group++ {
		size := bits.OnesCount8(indicator >> 4)
		if len(rest) < size {
			return ATR{}, errShortATR
		}
		if indicator&0x10 != 0 {
			atr.readTA(group, int(indicator&0x0F), rest[0])
		}
		if indicator&0x80 == 0 {
			rest = rest[size:]
			break
		}
		indicator = rest[size-1]
		rest = rest[size:]
		protocol := int(indicator & 0x0F)
		hasChecksum = hasChecksum || protocol != 0
		if protocol != 15 && !slices.Contains(atr.Protocols, protocol) {
			atr.Protocols = append(atr.Protocols, protocol)
		}
	}
	if atr.Protocols == nil {
		atr.Protocols = []int{0}
	}
	if slices.Contains(atr.Protocols, 1) && atr.BlockSize == 0 {
		atr.BlockSize = 32
	}
	return atr, atr.readEnd(raw, rest, hasChecksum)
}

func (atr *ATR) readTA(group, protocol int, value byte) {
	switch {
	case group == 1 && baudRates[value&0x0F] == 0:
		atr.ClocksPerBit = 0
	case group == 1:
		atr.ClocksPerBit = clockRates[value>>4] / baudRates[value&0x0F]
	case group > 2 && protocol == 1 && atr.BlockSize == 0:
		atr.BlockSize = int(value)
	}
}

func (atr *ATR) readEnd(raw, rest []byte, hasChecksum bool) error {
	size := int(raw[1] & 0x0F)
	check := byte(0)
	if len(rest) < size || hasChecksum && len(rest) == size {
		return errShortATR
	}
	for _, b := range raw[1:] {
		check ^= b
	}
	atr.Historical = rest[:size]
	if hasChecksum && check != 0 {
		return errors.New("the ATR's checksum is wrong")
	}
	return nil
}

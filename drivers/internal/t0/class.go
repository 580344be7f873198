package t0

import (
	"slices"

	"apdugate/scenario/apdu"
)

// transportClasses returns the class bytes in which a card may take GET RESPONSE and
// ENVELOPE for a command of this class. Cards disagree, and one may drop its answer
// at a wrong try, so the likeliest comes first.
func transportClasses(class byte) []byte {
	// ISO/IEC 7816-4 codes the logical channel in two ways, and many proprietary classes follow it.
	channel := class & 0x03
	if class&0x40 != 0 {
		channel = class & 0x4F
	}
	switch {
	case class == 0xFF: // the reader's own
		return []byte{class}
	case class == 0xA0: // GSM cards know no other
		return []byte{class, 0x00}
	case class == 0xC0, class >= 0xD0 && class <= 0xDF, class >= 0xF0:
		// Older than logical channels from 4 on, and far commoner (pcsc-sharp #97).
		return []byte{class, channel, 0x00}
	case class >= 0x80: // where the bits of a channel or of secure messaging may mean something else
		return withoutRepeats(channel, class, 0x80|channel, 0x00)
	}
	return withoutRepeats(channel, class)
}

func withoutRepeats(classes ...byte) (unique []byte) {
	for _, class := range classes {
		if !slices.Contains(unique, class) {
			unique = append(unique, class)
		}
	}
	return unique
}

// refusesClass reports whether the card has not understood a command in this class.
func refusesClass(response apdu.Response) bool {
	const (
		functionInClass = 0x68
		instruction     = 0x6D
		class           = 0x6E
	)
	sw1 := response.Status().SW1()
	return len(response.Data()) == 0 && (sw1 == functionInClass || sw1 == instruction || sw1 == class)
}

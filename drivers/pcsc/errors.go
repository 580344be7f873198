package pcsc

import (
	"fmt"

	"apdugate/drivers"
)

// Error is a PC/SC return code. It unwraps to [drivers.ErrRemoved] or
// [drivers.ErrBusy] where it means that.
type Error uint32

const (
	errCancelled         Error = 0x80100002
	errInvalidHandle     Error = 0x80100003
	errInvalidParameter  Error = 0x80100004
	errUnknownReader     Error = 0x80100009
	errTimeout           Error = 0x8010000A
	errSharingViolation  Error = 0x8010000B
	errNoCard            Error = 0x8010000C
	errProtocolMismatch  Error = 0x8010000F
	errCommunication     Error = 0x80100013
	errNotTransacted     Error = 0x80100016
	errReaderUnavailable Error = 0x80100017
	errNoService         Error = 0x8010001D
	errServiceStopped    Error = 0x8010001E
	errNoReaders         Error = 0x8010002E
	errUnresponsive      Error = 0x80100066
	errUnpowered         Error = 0x80100067
	errCardReset         Error = 0x80100068
	errCardRemoved       Error = 0x80100069
	errSecurityViolation Error = 0x8010006A
)

const muteCard = "the card does not answer a reset; it may be upside down or dirty"

var descriptions = map[Error]string{
	errInvalidHandle:     "pcscd no longer knows this connection",
	errUnknownReader:     "the reader is gone",
	errSharingViolation:  "another program is using the card",
	errNoCard:            "the reader is empty",
	errProtocolMismatch:  "the card speaks neither T=0 nor T=1",
	errCommunication:     "the connection to pcscd broke",
	errNotTransacted:     "the reader failed to exchange the command",
	errReaderUnavailable: "the reader is gone or does not answer",
	errNoService:         "pcscd is not running",
	errServiceStopped:    "pcscd has stopped, or its version does not match libpcsclite's",
	errUnresponsive:      muteCard,
	errUnpowered:         muteCard, // what SCardConnect says when its power-up fails
	errCardReset:         "something else reset the card",
	errCardRemoved:       "the card was removed",
	errSecurityViolation: "pcscd refused access: polkit does not admit this user",
}

func (e Error) Error() string {
	description, known := descriptions[e]
	if !known {
		description = "PC/SC error"
	}
	return fmt.Sprintf("%s (0x%08X)", description, uint32(e))
}

func (e Error) Unwrap() error {
	switch e {
	case errNoCard, errCardRemoved, errUnknownReader, errReaderUnavailable:
		return drivers.ErrRemoved
	case errSharingViolation:
		return drivers.ErrBusy
	default:
		return nil
	}
}

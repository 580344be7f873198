// Package drivers defines what the gateway needs from a card reader.
//
// A [Driver] watches some readers and reports each inserted [Card]. A Card
// stands for one insertion, so a command meant for one patient's card cannot
// reach the next. Connecting to it gives a [Conn], which has the card to itself.
// What only some readers can do, such as switching a radio field, is a separate
// interface. Package drivertest checks all of this for any driver.
package drivers

import (
	"context"
	"errors"
)

// Driver watches readers.
type Driver interface {
	// Watch reports changes until ctx ends, one at a time. It recovers from
	// faults by itself. report does not block.
	Watch(ctx context.Context, report func(Event))
}

// EventKind says what happened.
type EventKind int

// A reader is attached before its card is inserted, and a card is removed before
// its reader is detached or another card takes its place.
const (
	ReaderAttached EventKind = iota + 1
	ReaderDetached
	CardInserted
	CardRemoved
	// Ready follows the events for what was there at the start, and again when
	// the driver has recovered from a fault.
	Ready
	// Fault says that the driver cannot work for now. It is not repeated while
	// the cause stays the same.
	Fault
	// ReaderFault says that one attached reader does not work, or why it still does not.
	// ReaderRecovered or ReaderDetached ends that.
	ReaderFault
	ReaderRecovered
)

// Event is a change that a driver saw.
type Event struct {
	Kind EventKind
	// Reader names the reader, for the reader and card events.
	Reader string
	// Field comes with ReaderAttached if the reader's radio can be controlled.
	Field Field
	// Card comes with CardInserted.
	Card Card
	// Err comes with Fault and ReaderFault, and may say why a reader was detached.
	Err error
}

// Card is one insertion of a card.
type Card interface {
	// Info may change at a Connect, as when a card that was mute answers.
	Info() CardInfo
	// Connect takes the card for exclusive use and resets it by taking its power away. The
	// error wraps ErrBusy if someone else has it, and ErrRemoved once this insertion is over.
	Connect(ctx context.Context) (Conn, error)
}

// CardInfo is what is known of a card before any command.
type CardInfo struct {
	// ATR is empty for a mute card. For a contactless card it is built as in PC/SC part 3.
	ATR []byte
	// Technology is zero for a contact card, and has all candidates set where a
	// contactless reader does not say which one it used.
	Technology Technology
	// Interruptions counts how often the reader has lost sight of the card,
	// and then took the one that it found for the same. It may be another.
	Interruptions int
}

// Conn is an exclusive connection to a card, for one goroutine at a time.
// Its methods return when ctx ends, with an error that wraps ctx's, even if the
// reader hangs.
type Conn interface {
	// Transmit sends one command and returns the card's answer, status word included.
	// After an error that wraps ErrInDoubt the card may have run the command: do not send it again.
	// After any error, only Close is of use.
	Transmit(ctx context.Context, command []byte) ([]byte, error)
	// Close takes the card's power away and gives it up.
	Close(ctx context.Context) error
}

// Resetter is a [Conn] to a contact card that tells the two kinds of reset apart.
type Resetter interface {
	// Reset returns the new ATR. A cold one takes the card's power away.
	Reset(ctx context.Context, cold bool) (atr []byte, err error)
}

// Technology is a set of contactless signalling types.
type Technology uint8

// ISO/IEC 14443 types A and B, and FeliCa.
const (
	TypeA Technology = 1 << iota
	TypeB
	TypeF

	AnyContactless = TypeA | TypeB | TypeF
)

// FrameHeader starts a command whose data is a frame for a card of type F, from its length
// byte on and without a CRC. The answer is the card's frame and 9000, or [NoFrame] alone.
var FrameHeader = [4]byte{0xFF, 0xFE, 0x00, 0x00}

// NoFrame is the status word for a card of type F that stays silent.
const NoFrame = 0x6401

// Field controls a contactless reader's radio.
type Field interface {
	// Poll switches the field on and looks for cards of the given types. With
	// none it switches the field off. A card that drops out is reported as removed,
	// and one that is in the field as inserted, before it returns.
	Poll(ctx context.Context, types Technology) error
}

// Errors that drivers wrap.
var (
	ErrInDoubt = errors.New("the card may have run the command")
	ErrRemoved = errors.New("the card was removed")
	ErrBusy    = errors.New("another program is using the card")
	ErrStuck   = errors.New("the reader is stuck")
	// ErrRecovering says that Connect has done nothing, and may work in a moment.
	ErrRecovering = errors.New("a stuck reader is being recovered")
)

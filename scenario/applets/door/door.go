// Package door is the terminal for the door-access applet, and a simulated card.
//
// The card sits in a lock, and knows on which weekdays each identity may enter.
// Every command travels in a wrapper of 64 bytes under single DES, with a nonce
// of two bytes from each side. Those are the applet's own choices, and far too
// weak for a new design. docs/applets.md has the bytes.
package door

import (
	"bytes"
	"crypto/cipher"
	"crypto/des" //nolint:gosec // the applet's own
	"encoding/hex"
	"errors"
	"strings"

	"apdugate/scenario/text"
)

// AID selects the applet.
const AID = "EOSApplet"

const (
	wrapperClass = 0x80
	innerClass   = 0xC0
	wrapperSize  = 64
)

// The instructions.
const (
	insGetNonce         = 0x01
	insShouldOpen       = 0x10
	insShouldOpenGlobal = 0x20
	insSetGlobal        = 0x21
	insGetGlobal        = 0x22
	insPut              = 0x30
	insRemove           = 0x40
	insRemoveAll        = 0x41
	insGetWeekdays      = 0x50
	insGetAt            = 0x51
	insGetMaxSize       = 0x60
)

// Token is eight bytes: a person's identity, the admin's, or the key.
type Token [8]byte

// ParseToken takes eight characters, or sixteen hex digits. Its error does not quote s.
func ParseToken(s string) (Token, error) {
	s = strings.TrimSpace(s)
	raw, _ := text.Hex(s)
	if len(raw) != len(Token{}) && isPlain(s) {
		raw = []byte(s)
	}
	if len(raw) != len(Token{}) || Token(raw) == (Token{}) {
		return Token{}, errors.New("it must be eight characters of ASCII, or sixteen hex digits that are not all zero")
	}
	return Token(raw), nil
}

func isPlain(s string) bool {
	return !strings.ContainsFunc(s, func(r rune) bool { return r <= ' ' || r > '~' })
}

// String gives the characters if they can be read, and else hex.
func (t Token) String() string {
	if isPlain(string(t[:])) {
		return string(t[:])
	}
	return hex.EncodeToString(t[:])
}

// MarshalText implements [encoding.TextMarshaler].
func (t Token) MarshalText() ([]byte, error) { return []byte(t.String()), nil }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (t *Token) UnmarshalText(written []byte) (err error) {
	*t, err = ParseToken(string(written))
	return err
}

// Entry is one row of the card's table.
type Entry struct {
	Identity Token    `json:"identity"`
	Weekdays Weekdays `json:"weekdays"`
}

// seal fills a message up with zeros, and encrypts it.
func seal(key Token, message []byte) []byte {
	block, _ := des.NewCipher(key[:]) //nolint:gosec // the applet's own; the size is right
	wrapper := make([]byte, wrapperSize)
	copy(wrapper, message)
	cipher.NewCBCEncrypter(block, make([]byte, des.BlockSize)).CryptBlocks(wrapper, wrapper) //nolint:gosec // likewise
	return wrapper
}

// unseal takes exactly [wrapperSize] bytes.
func unseal(key Token, wrapper []byte) []byte {
	block, _ := des.NewCipher(key[:]) //nolint:gosec // the applet's own; the size is right
	message := make([]byte, wrapperSize)
	cipher.NewCBCDecrypter(block, make([]byte, des.BlockSize)).CryptBlocks(message, wrapper)
	return message
}

func isPadding(rest []byte) bool { return len(bytes.TrimLeft(rest, "\x00")) == 0 }

// Package apdu reads, writes and names ISO/IEC 7816-4 commands and status words.
//
// The gateway itself treats commands as opaque bytes. This package serves those
// who have to look inside: transports, simulated cards and people.
package apdu

import (
	"encoding/binary"
	"errors"
)

// The largest values of Ne, which travel as zero bytes.
const (
	MaxShort    = 256
	MaxExtended = 65536
)

// ErrMalformed reports bytes that fit none of the cases of ISO/IEC 7816-3 §12.1.
var ErrMalformed = errors.New("not an ISO 7816-4 command: its length fields do not fit its size")

// Command is a command APDU.
type Command struct {
	CLA, INS, P1, P2 byte
	// Data holds at most 65,535 bytes.
	Data []byte
	// Ne is the most response data expected, up to [MaxExtended]. Zero omits Le.
	Ne int
	// Extended asks for extended length fields even where short ones would do.
	Extended bool
}

// Parse decodes a command. Its Data shares memory with raw.
func Parse(raw []byte) (Command, error) {
	if len(raw) < 4 {
		return Command{}, ErrMalformed
	}
	c := Command{CLA: raw[0], INS: raw[1], P1: raw[2], P2: raw[3]}
	body := raw[4:]
	width := 1
	if len(body) >= 3 && body[0] == 0 {
		c.Extended = true
		body = body[1:]
		width = 2
	}
	if len(body) > width {
		nc := lengthField(body[:width])
		if nc == 0 || len(body) < width+nc {
			return Command{}, ErrMalformed
		}
		c.Data = body[width : width+nc]
		body = body[width+nc:]
	}
	switch len(body) {
	case 0:
	case width:
		c.Ne = lengthField(body)
		if c.Ne == 0 {
			c.Ne = 1 << (8 * width)
		}
	default:
		return Command{}, ErrMalformed
	}
	return c, nil
}

// IsExtended reports whether raw is a command with extended length fields, which not every reader carries.
func IsExtended(raw []byte) bool {
	command, err := Parse(raw)
	return err == nil && command.Extended
}

func lengthField(field []byte) int {
	if len(field) == 1 {
		return int(field[0])
	}
	return int(binary.BigEndian.Uint16(field))
}

// Bytes encodes the command.
func (c Command) Bytes() []byte {
	raw := []byte{c.CLA, c.INS, c.P1, c.P2}
	if len(c.Data) == 0 && c.Ne == 0 {
		return raw
	}
	extended := c.Extended || len(c.Data) >= MaxShort || c.Ne > MaxShort
	appendLength := func(n int) {
		if extended {
			raw = append(raw, byte(n>>8))
		}
		raw = append(raw, byte(n))
	}
	if extended {
		raw = append(raw, 0)
	}
	if len(c.Data) > 0 {
		appendLength(len(c.Data))
		raw = append(raw, c.Data...)
	}
	if c.Ne > 0 {
		appendLength(c.Ne)
	}
	return raw
}

// Select returns the command that selects an application and asks for no data.
func Select(aid []byte) []byte {
	return Command{INS: 0xA4, P1: 0x04, P2: 0x0C, Data: aid}.Bytes()
}

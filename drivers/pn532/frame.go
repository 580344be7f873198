package pn532

import (
	"bytes"
	"encoding/binary"
)

const (
	toChip   = 0xD4
	fromChip = 0xD5

	ackSize      = 6
	maxFrameSize = 275
	// maxBody counts the direction byte, as a frame's length does.
	maxBody = 265
)

var (
	ack  = []byte{0x00, 0x00, 0xFF, 0x00, 0xFF, 0x00}
	nack = []byte{0x00, 0x00, 0xFF, 0xFF, 0x00, 0x00}
)

// encodeFrame wraps a command code and its arguments.
func encodeFrame(command []byte) []byte {
	size := len(command) + 1
	frame := append(make([]byte, 0, size+10), 0x00, 0x00, 0xFF)
	if size > 0xFF {
		frame = append(frame, 0xFF, 0xFF, byte(size>>8), byte(size), -(byte(size>>8) + byte(size)))
	} else {
		frame = append(frame, byte(size), -byte(size))
	}
	frame = append(append(frame, toChip), command...)
	return append(frame, -(toChip + sum(command)), 0x00)
}

func sum(data []byte) (total byte) {
	for _, b := range data {
		total += b
	}
	return total
}

type frameKind int

const (
	// noise is neither a frame nor clearly the remains of a reply. It may have been an ACK.
	noise frameKind = iota
	ackFrame
	replyFrame
	// syntaxError is the chip's answer to a command that it does not understand.
	syntaxError
	// damagedReply has a good length and bad or missing contents.
	damagedReply
)

// frameBounds reads a header, and returns where the body starts and ends. An ACK
// has an empty body. Over SPI a frame may come with a single leading zero.
func frameBounds(data []byte) (start, end int, ok bool) {
	header := bytes.TrimLeft(data, "\x00")
	start = len(data) - len(header) + 3
	if len(header) == len(data) || len(header) < 3 || header[0] != 0xFF {
		return 0, 0, false
	}
	size := int(header[1])
	switch {
	case header[1] == 0x00 && header[2] == 0xFF:
		return start, start, true
	case header[1] == 0xFF && header[2] == 0xFF && len(header) >= 6:
		size = int(binary.BigEndian.Uint16(header[3:]))
		return start + 3, start + 3 + size, sum(header[3:6]) == 0 && size > 0 && size <= maxBody
	default:
		return start, start + size, sum(header[1:3]) == 0 && size > 0
	}
}

// decodeFrame reads the frame at the start of data, and returns a reply from its
// code on, or what is left of a damaged body. It does not search further:
// a card's answer may hold what looks like a frame.
func decodeFrame(data []byte) (frameKind, []byte) {
	start, end, ok := frameBounds(data)
	intact := ok && end < len(data) && sum(data[start:end+1]) == 0
	switch {
	case ok && start == end:
		return ackFrame, nil
	case intact && end-start == 1 && data[start] == 0x7F:
		return syntaxError, nil
	case !ok:
		return noise, nil
	case intact && data[start] == fromChip:
		return replyFrame, data[start+1 : end]
	}
	return damagedReply, data[min(start, len(data)):]
}

package apdu

import (
	"encoding/binary"
	"fmt"
)

// Status is a status word: SW1 and SW2.
type Status uint16

// OK is the status word of a command that succeeded.
const OK Status = 0x9000

// SW1 returns the first byte.
func (s Status) SW1() byte { return byte(s >> 8) }

// SW2 returns the second byte.
func (s Status) SW2() byte { return byte(s) }

// String returns four upper-case hex digits.
func (s Status) String() string { return fmt.Sprintf("%04X", uint16(s)) }

// Response is a response APDU: data, then the status word.
type Response []byte

// NewResponse joins a copy of data and a status word.
func NewResponse(data []byte, status Status) Response {
	return binary.BigEndian.AppendUint16(append(make(Response, 0, len(data)+2), data...), uint16(status))
}

// Data returns the response without its status word.
func (r Response) Data() []byte { return r[:max(len(r)-2, 0)] }

// Status returns the status word, or zero if r is too short to have one.
func (r Response) Status() Status {
	if len(r) < 2 {
		return 0
	}
	return Status(binary.BigEndian.Uint16(r[len(r)-2:]))
}

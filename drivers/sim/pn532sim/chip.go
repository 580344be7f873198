// Package pn532sim simulates a PN532 byte for byte, behind periph's SPI and I2C
// interfaces, a serial port or a pseudo-terminal.
//
// It shares no code with the driver, and is strict: it starts asleep, ignores a
// frame with a bad checksum, refuses what it does not know, and polls for ever
// unless told otherwise. Cards of types A and B speak ISO/IEC 14443-4 block by block.
//
// Comments name the source of each behaviour. Where sources differ, [Behaviour] offers each way.
package pn532sim

import (
	"bytes"
	"context"
	"slices"
	"sync"
	"time"
)

type power int

const (
	asleep power = iota
	// lowBattery is how the chip wakes. It takes only SAMConfiguration then (libnfc's drivers).
	lowBattery
	running
	// dead is unplugged, or held in reset.
	dead
)

var (
	ackBytes   = []byte{0, 0, 0xFF, 0, 0xFF, 0}
	errorBytes = []byte{0, 0, 0xFF, 1, 0xFF, 0x7F, 0x81, 0}
)

// Chip is a PN532 and its field. It is safe for concurrent use.
type Chip struct {
	mu        sync.Mutex
	power     power
	unplugged bool
	hung      bool
	behaviour Behaviour
	// selectIsUsed is set once a transfer has followed the fall of [CSPin].
	selectedByPin, selectIsLow, selectIsUsed bool
	settings
	field

	output    []outgoing
	lastReply []byte
	// arrived is closed and replaced when there is new output.
	arrived chan struct{}
	// cancel drops the running command's reply.
	cancel context.CancelFunc

	faults []Fault
	// striking is the fault of the running command.
	striking   Fault
	writeFails bool
	transfers  int
}

// outgoing is a frame that waits for the host.
type outgoing struct {
	data []byte
	// breaksBus has the host's read fail, though the frame is used up.
	breaksBus bool
}

// New returns a sleeping chip with an empty field.
func New() *Chip {
	c := &Chip{arrived: make(chan struct{})}
	c.restart()
	return c
}

func (c *Chip) restart() {
	c.abort()
	c.switchField(false)
	c.hung = false
	c.power = asleep
	c.settings = defaultSettings()
	c.lastReply = nil
	if c.unplugged {
		c.power = dead
	}
}

// Unplug cuts the chip off from its power and its bus.
func (c *Chip) Unplug() { c.setUnplugged(true) }

// Plug connects the chip again. It is then asleep.
func (c *Chip) Plug() { c.setUnplugged(false) }

func (c *Chip) setUnplugged(unplugged bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.unplugged = unplugged
	c.restart()
}

// Hang has the chip acknowledge commands and run none, until [ResetPin] or a loss of power restarts it.
// No source describes that state. It stands for any that no command ends.
func (c *Chip) Hang() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.abort()
	c.hung = true
}

// Transfers counts the host's reads and writes, to show a driver that spins.
func (c *Chip) Transfers() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.transfers
}

func (c *Chip) abort() {
	c.cancelWait()
	c.output = nil
	c.polling = nil
}

func (c *Chip) cancelWait() {
	if c.cancel != nil {
		c.cancel()
	}
	c.cancel = nil
	c.listener = nil
}

// receive takes the host's bytes up to the end of one frame, and returns the rest.
// It returns all of them if the frame is not complete yet. Frames are as in libnfc's
// pn53x.c. An ACK aborts (its drivers), and a NACK fetches the last reply again (ESPHome's trace in the tests).
func (c *Chip) receive(data []byte) (rest []byte) {
	at := bytes.Index(data, []byte{0x00, 0xFF})
	if at < 0 {
		return data[max(len(data)-1, 0):]
	}
	frame := data[at+2:]
	if len(frame) < 2 {
		return data[at:]
	}
	lengthField := frame[:2]
	size := int(frame[0])
	switch string(lengthField) {
	case "\x00\xFF":
		c.abort()
		return frame[2:]
	case "\xFF\x00":
		if c.lastReply != nil { // also while a newer command runs, which is the worst that a chip could do
			c.send(outgoing{data: c.lastReply})
		}
		return frame[2:]
	case "\xFF\xFF":
		frame = frame[2:]
		if len(frame) < 3 {
			return data[at:]
		}
		lengthField = frame[:3]
		size = int(frame[0])<<8 | int(frame[1])
	}
	frame = frame[len(lengthField):]
	switch {
	case !addsUp(lengthField) || size > 265:
		return frame
	case len(frame) <= size:
		return data[at:]
	case addsUp(frame[:size+1]):
		c.start(slices.Clone(frame[:size]))
	}
	return frame[size+1:]
}

func addsUp(data []byte) bool { return checksum(data) == 0 }

func checksum(data []byte) (missing byte) {
	for _, b := range data {
		missing -= b
	}
	return missing
}

// start runs a command in place of any that is running.
func (c *Chip) start(body []byte) {
	wellFormed := len(body) >= 2 && body[0] == 0xD4
	if c.power == lowBattery && (!wellFormed || body[1] != 0x14) {
		c.power = asleep
		return
	}
	c.striking = Fault{}
	if wellFormed {
		c.striking = c.nextFault(body[1], body[2:])
	}
	c.writeFails = c.striking.Kind == FailedWrite || c.striking.Kind == FailedWriteThatArrives
	if c.striking.Kind == CorruptCommand || c.striking.Kind == FailedWrite {
		return
	}
	c.abort()
	c.send(c.damage(ackBytes, CorruptACK, LostACK, FailedACKRead))
	if c.striking.Kind == Noise {
		c.send(outgoing{data: []byte{0x00, 0xFF, 0x31, 0x07}})
	}
	if c.hung {
		return
	}
	if !wellFormed || !c.execute(body[1], body[2:]) {
		c.lastReply = errorBytes
		c.send(outgoing{data: errorBytes})
	}
}

// reply answers the command with this code.
func (c *Chip) reply(code byte, data ...byte) {
	body := append([]byte{0xD5, code + 1}, data...)
	length := []byte{byte(len(body))}
	frame := []byte{0x00, 0x00, 0xFF}
	if len(body) > 255 {
		frame = append(frame, 0xFF, 0xFF)
		length = []byte{byte(len(body) >> 8), byte(len(body))}
	}
	c.lastReply = slices.Concat(frame, length, []byte{checksum(length)}, body, []byte{checksum(body), 0x00})
	c.send(c.damage(c.lastReply, CorruptReply, LostReply, FailedReplyRead))
}

// replyAfter is reply for a command that takes time.
func (c *Chip) replyAfter(delay time.Duration, code byte, data ...byte) {
	c.after(delay, func() { c.reply(code, data...) })
}

// after goes on with the running command later, unless that is cancelled.
func (c *Chip) after(delay time.Duration, resume func()) {
	ctx, cancel := context.WithCancel(context.Background())
	timer := time.AfterFunc(delay, func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		if ctx.Err() == nil {
			resume()
		}
	})
	c.cancel = func() {
		cancel()
		timer.Stop()
	}
}

func (c *Chip) send(frame outgoing) {
	const maxWaiting = 8 // against a host that sends NACKs and never reads
	if frame.data != nil && len(c.output) < maxWaiting {
		c.output = append(c.output, frame)
		close(c.arrived)
		c.arrived = make(chan struct{})
	}
}

// next uses up the oldest frame.
func (c *Chip) next() (frame outgoing) {
	if len(c.output) > 0 {
		frame = c.output[0]
		c.output = c.output[1:]
	}
	return frame
}

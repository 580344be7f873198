package pn532sim

import (
	"bytes"
	"time"

	"go.bug.st/serial"
)

// wakeSequence is the least that wakes the chip: edges, then time for its oscillator.
// libnfc's pn532_uart.c sends more of both.
var wakeSequence = append([]byte{0x55}, make([]byte, 10)...)

// line is the chip's side of a serial line.
type line struct {
	chip *Chip
	// partial is the start of a frame, which the chip drops after a pause.
	partial  []byte
	lastByte time.Time
}

func (l *line) write(data []byte) error {
	c := l.chip
	c.mu.Lock()
	defer c.mu.Unlock()
	c.transfers++
	if time.Since(l.lastByte) > 89*time.Millisecond {
		l.partial = nil
	}
	data = append(l.partial, data...)
	l.lastByte = time.Now()
	c.writeFails = false
	for before := 0; len(data) != before && c.power != dead; {
		before = len(data)
		if c.power != asleep {
			data = c.receive(data)
		} else if _, after, woken := bytes.Cut(data, wakeSequence); woken {
			c.power = lowBattery
			data = after
		} else {
			data = data[max(len(data)-len(wakeSequence), 0):]
		}
	}
	l.partial = data
	if c.power == dead {
		l.partial = nil
	}
	if c.writeFails {
		return errBus
	}
	return nil
}

// take returns all that the chip has sent.
func (l *line) take() (data []byte) {
	c := l.chip
	c.mu.Lock()
	defer c.mu.Unlock()
	c.transfers++
	for len(c.output) > 0 {
		if frame := c.next(); !frame.breaksBus {
			data = append(data, frame.data...)
		}
	}
	return data
}

// OpenUART returns a serial port in memory. At any other speed than the chip's, nothing gets through.
func (c *Chip) OpenUART(_ string, mode *serial.Mode) (serial.Port, error) {
	if mode.BaudRate != 115200 || mode.Parity != serial.NoParity {
		c = New()
		c.Unplug()
	}
	return &serialPort{line: line{chip: c}}, nil
}

// serialPort has only the methods that a PN532's host needs.
type serialPort struct {
	serial.Port
	line    line
	timeout time.Duration
	unread  []byte
}

func (*serialPort) Close() error { return nil }

func (p *serialPort) SetReadTimeout(timeout time.Duration) error {
	p.timeout = timeout
	return nil
}

func (p *serialPort) ResetInputBuffer() error {
	p.line.take()
	p.unread = nil
	return nil
}

func (p *serialPort) Write(data []byte) (int, error) { return len(data), p.line.write(data) }

// Read gives a few bytes at a time, as a UART's buffer does.
func (p *serialPort) Read(into []byte) (int, error) {
	for timeout := time.After(p.timeout); len(p.unread) == 0; p.unread = p.line.take() {
		if !p.line.chip.awaitOutput(timeout, nil) {
			return 0, nil
		}
	}
	n := copy(into, p.unread[:min(len(p.unread), 7+len(p.unread)/2)])
	p.unread = p.unread[n:]
	return n, nil
}

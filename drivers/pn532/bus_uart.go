package pn532

import (
	"io"
	"slices"
	"time"

	"go.bug.st/serial"
)

// frameGap is a pause that no frame has inside, even through a USB adapter.
const frameGap = 100 * time.Millisecond

var wakeUpBytes = append([]byte{0x55, 0x55}, make([]byte, 14)...)

// uartBus cuts a stream into frames. It needs no IRQ line.
type uartBus struct {
	serial.Port
	waking bool
	unread []byte
}

func openUART(host Host, name string, _ wires) (bus, error) {
	port, err := host.OpenUART(name, &serial.Mode{BaudRate: 115200, DataBits: 8})
	if err != nil {
		return nil, err
	}
	return &uartBus{Port: port}, nil
}

// wake has the next frame follow the wake-up bytes without a pause.
func (b *uartBus) wake() { b.waking = true }

func (b *uartBus) write(frame []byte) error {
	if b.waking {
		b.waking = false
		frame = slices.Concat(wakeUpBytes, frame)
	}
	// Nothing that came before this frame can be its answer.
	b.unread = nil
	if err := b.ResetInputBuffer(); err != nil {
		return err
	}
	n, err := b.Write(frame)
	if err == nil && n < len(frame) {
		return io.ErrShortWrite
	}
	return err
}

// read returns one frame, or else all that came before a pause.
func (b *uartBus) read(wait time.Duration, _ int) ([]byte, error) {
	var buffer [2 * maxFrameSize]byte
	for len(b.unread) < len(buffer) {
		if start, end, ok := frameBounds(b.unread); ok {
			end++
			if end > start+1 { // the postamble, and the checksum that an ACK lacks
				end++
			}
			if end <= len(b.unread) {
				return b.cut(end), nil
			}
		}
		if len(b.unread) > 0 {
			wait = frameGap
		}
		if err := b.SetReadTimeout(wait); err != nil {
			return nil, err
		}
		n, err := b.Read(buffer[:])
		if err != nil {
			return nil, err
		}
		if n == 0 {
			break
		}
		b.unread = append(b.unread, buffer[:n]...)
	}
	return b.cut(len(b.unread)), nil
}

func (b *uartBus) cut(n int) (data []byte) {
	if n > 0 {
		data = b.unread[:n:n]
		b.unread = b.unread[n:]
	}
	return data
}

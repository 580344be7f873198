package pn532

import (
	"errors"
	"os"
	"syscall"
	"time"

	"go.bug.st/serial"
)

// calmPort waits in Go's poller. The library waits in a system call, during which
// the runtime's monitor wakes every 20 µs, which would be most of an idle gateway's CPU time.
type calmPort struct {
	serial.Port
	input   *os.File
	timeout time.Duration
}

// openSerial gives the library's own port where the poller cannot be had.
func openSerial(name string, mode *serial.Mode) (serial.Port, error) {
	// This comes first, since the library locks the port.
	input, err := os.OpenFile(name, os.O_RDONLY|syscall.O_NOCTTY|syscall.O_NONBLOCK, 0)
	if err != nil || input.SetReadDeadline(time.Time{}) != nil {
		input.Close()
		return serial.Open(name, mode)
	}
	port, err := serial.Open(name, mode)
	if err != nil {
		input.Close()
		return nil, err
	}
	_ = port.ResetOutputBuffer() // or frames that nobody takes would pile up, until a write blocks
	_ = port.SetReadTimeout(0)   // only a negative one is refused
	return &calmPort{Port: port, input: input}, nil
}

func (p *calmPort) SetReadTimeout(timeout time.Duration) error {
	p.timeout = timeout
	return nil
}

func (p *calmPort) Read(into []byte) (int, error) {
	if p.input.SetReadDeadline(time.Now().Add(p.timeout)) == nil {
		n, _ := p.input.Read(into)
		_ = p.input.SetReadDeadline(time.Time{}) // or it would wake us for nothing
		if n > 0 {
			return n, nil
		}
	}
	// The library names a failure, and finds bytes that came in time while we were not running.
	return p.Port.Read(into)
}

func (p *calmPort) Close() error { return errors.Join(p.input.Close(), p.Port.Close()) }

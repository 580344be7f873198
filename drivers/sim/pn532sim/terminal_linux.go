package pn532sim

import (
	"errors"
	"os"
	"sync"

	"github.com/creack/pty"
	"golang.org/x/sys/unix"
)

// ServeTerminal puts the chip on a new pseudo-terminal, which any program can
// open as a serial port, until stop is called.
func (c *Chip) ServeTerminal() (path string, stop func(), err error) {
	blocking, port, err := pty.Open()
	if err != nil {
		return "", nil, err
	}
	defer blocking.Close()
	// Only a descriptor that does not block can be closed under a reader.
	descriptor, err := unix.FcntlInt(blocking.Fd(), unix.F_DUPFD_CLOEXEC, 0)
	if err == nil {
		err = errors.Join(unix.SetNonblock(descriptor, true), makeRaw(port))
	}
	if err != nil {
		port.Close()
		return "", nil, err
	}
	chipEnd := os.NewFile(uintptr(descriptor), "terminal")
	l := &line{chip: c}
	done := make(chan struct{})
	var workers sync.WaitGroup
	workers.Go(func() {
		buffer := make([]byte, 1024)
		for n, err := chipEnd.Read(buffer); err == nil; n, err = chipEnd.Read(buffer) {
			_ = l.write(buffer[:n]) // a terminal has no way to fail a write
			// We keep the port open, so a host that was killed would leave it locked.
			_ = unix.IoctlSetInt(int(port.Fd()), unix.TIOCNXCL, 0)
		}
	})
	workers.Go(func() {
		for c.awaitOutput(nil, done) {
			if _, err := chipEnd.Write(l.take()); err != nil {
				return
			}
		}
	})
	return port.Name(), sync.OnceFunc(func() {
		close(done)
		chipEnd.Close()
		workers.Wait()
		port.Close()
	}), nil
}

// makeRaw stops the terminal from echoing the chip's bytes back to it between two hosts.
func makeRaw(port *os.File) error {
	settings, err := unix.IoctlGetTermios(int(port.Fd()), unix.TCGETS)
	if err != nil {
		return err
	}
	settings.Iflag = 0
	settings.Oflag = 0
	settings.Lflag = 0
	return unix.IoctlSetTermios(int(port.Fd()), unix.TCSETS, settings)
}

//go:build linux

package guest

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"syscall"

	"apdugate/build/machine/internal/qmp"
	"apdugate/build/machine/internal/usbredir"
	"apdugate/build/machine/internal/vscard"
	"apdugate/drivers/sim"
)

// Plug connects a device to a USB port of a Virt, from 1 to 4, until unplug is called or the power is cut.
func (m *Machine) Plug(port int, device usbredir.Device) (unplug func()) {
	m.t.Helper()
	id := m.newSocket()
	m.check(m.monitor.Add(qmp.Device{Driver: "usb-redir", ID: id, Chardev: id, Bus: "usb.0", Port: fmt.Sprint(port)}))
	return m.serve(id, func(ctx context.Context, conn net.Conn) error { return usbredir.Serve(ctx, conn, device) })
}

// PlugQEMUReader connects QEMU's own reader, with a T=0 card in it.
func (m *Machine) PlugQEMUReader(card sim.Card) (unplug func()) {
	m.t.Helper()
	id := m.newSocket()
	m.check(m.monitor.Add(qmp.Device{Driver: "usb-ccid", ID: id}))
	m.check(m.monitor.Add(qmp.Device{Driver: "ccid-card-passthru", ID: id + "-card", Chardev: id, Bus: id + ".0"}))
	return m.serve(id, func(ctx context.Context, conn net.Conn) error { return vscard.Serve(ctx, conn, card) })
}

// newSocket is needed for each plug, since QEMU closes a device's socket with it.
func (m *Machine) newSocket() (id string) {
	m.t.Helper()
	m.plugs++
	id = fmt.Sprint("plug", m.plugs)
	m.check(m.monitor.Listen(id, id))
	return id
}

func (m *Machine) serve(id string, device func(context.Context, net.Conn) error) (unplug func()) {
	conn := m.dial(id)
	ctx, cancel := context.WithCancel(context.Background())
	var serving sync.WaitGroup
	serving.Go(func() {
		if err := device(ctx, conn); !isDisconnection(err) {
			m.t.Errorf("the USB device failed: %v", err)
		}
	})
	stop := func() {
		cancel()
		serving.Wait()
	}
	m.t.Cleanup(stop)
	return func() {
		m.t.Helper()
		m.check(m.monitor.Remove(id))
		stop()
	}
}

func isDisconnection(err error) bool {
	for _, end := range []error{context.Canceled, io.EOF, net.ErrClosed, syscall.EPIPE, syscall.ECONNRESET} {
		if errors.Is(err, end) {
			return true
		}
	}
	return false
}

//go:build linux

// Package guest is an arm64 computer under QEMU, with the Debian of ../../image on it.
//
// The image is only read: each machine writes to an overlay of its own. Its network leads to the loopback
// interface of the caller's namespace, which it knows as broker.example and files.example, and nowhere else.
package guest

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"golang.org/x/crypto/ssh"
	"periph.io/x/conn/v3/gpio"

	"apdugate/build/internal/harness"
	"apdugate/build/machine/internal/qmp"
)

// Patience bounds each wait for the guest. On a crowded host a boot takes minutes.
const Patience = 6 * time.Minute

// Board is one of QEMU's machines.
type Board string

const (
	// Virt has a fast disk and network, xHCI, a second serial port and eight GPIO lines.
	Virt Board = "virt"
	// RaspberryPi3 has the Pi's own SD host and USB controller, and no clock.
	RaspberryPi3 Board = "raspi3b"
)

// Machine is a disk, and the board that it is in while the power is on. It is for one goroutine at a time.
type Machine struct {
	// Clock is what the board's clock says at the next boot. The zero value is the present.
	Clock time.Time
	// Serial is a terminal that the guest gets as /dev/ttyS0 from the next boot on.
	Serial string

	t          *testing.T
	image, dir string
	pins       pins
	tracing    sync.WaitGroup
	plugs      int

	// These are nil without power.
	qemu    *harness.Process
	monitor *qmp.Monitor
	logins  map[User]*ssh.Client
}

// New returns a machine without power, whose disk is as the image's.
func New(t *testing.T, image string) *Machine {
	return newMachine(t, image, "raw", filepath.Join(image, "disk.img"))
}

// From returns a machine without power, whose disk is as it was at a [Machine.Save].
func From(t *testing.T, image, saved string) *Machine {
	return newMachine(t, image, "qcow2", filepath.Join(saved, "disk.qcow2"))
}

func newMachine(t *testing.T, image, format, disk string) *Machine {
	dir := harness.Must(os.MkdirTemp("", "apdugate-guest-")) //nolint:usetesting // a test's own is too long for sockets
	m := &Machine{t: t, image: image, dir: dir}
	t.Cleanup(func() { os.RemoveAll(m.dir) })
	m.pins.levels, m.pins.wires = map[Pin]gpio.Level{}, map[Pin]func(gpio.Level){}
	harness.Run(t, m.dir, fmt.Sprintf("mkfifo pins; qemu-img create -q -f qcow2 -F %s -b %q disk.qcow2", format, disk))
	return m
}

// PowerOn starts a boot, and returns at once. [Machine.AwaitLogin] waits for it.
func (m *Machine) PowerOn(board Board) { m.start(m.arguments(board)) }

// Resume carries on from where the machine was saved, with its memory, and sets its clock.
func (m *Machine) Resume(saved string) {
	m.t.Helper()
	m.start(append(m.arguments(Virt), "-incoming", fmt.Sprintf("exec:cat %q", filepath.Join(saved, "memory"))))
	m.awaitMigration()
	m.check(m.monitor.Resume())
	m.awaitShell()
	m.SetClock()
}

// Save moves the disk and the memory of a Virt into a folder. That is the end of this machine.
func (m *Machine) Save(folder string) {
	m.t.Helper()
	m.Run("sync")
	m.logOut()
	m.check(m.monitor.Pause())
	m.check(m.monitor.Migrate("exec:cat >memory"))
	m.awaitMigration()
	m.CutPower()
	// The folder may hold the disk that this one is an overlay of, so only the image's can be the base.
	const script = "qemu-img rebase -F raw -b %q disk.qcow2; mv memory disk.qcow2 %q"
	harness.Run(m.t, m.dir, fmt.Sprintf(script, filepath.Join(m.image, "disk.img"), folder))
}

// CutPower loses all that the guest has not written to its disk.
func (m *Machine) CutPower() {
	m.qemu.Stop(syscall.SIGKILL)
	m.logOut()
	m.tracing.Wait()
	m.qemu, m.monitor = nil, nil
}

func (m *Machine) awaitMigration() {
	m.t.Helper()
	harness.Eventually(m.t, Patience, "the machine's memory", func() bool {
		done, err := m.monitor.Migrated()
		m.check(err)
		return done
	})
}

func (m *Machine) check(err error) {
	m.t.Helper()
	if err != nil {
		m.t.Fatal(err)
	}
}

func (m *Machine) arguments(board Board) []string {
	// With cache=unsafe a flush still reaches the host's kernel, which outlives the power cut.
	const disk = "file=disk.qcow2,format=qcow2,cache=unsafe"
	// What only hardens or checks the kernel is off, since it is slow to emulate.
	kernel := "quiet net.ifnames=0 nokaslr mitigations=off cryptomgr.notests board=" + string(board)
	arguments := "-display none -qmp unix:monitor,server=on,wait=off" +
		" -netdev user,id=net,ipv6=off,hostfwd=tcp:" + sshAddress + "-:22 -machine " + string(board)
	switch board {
	case Virt:
		kernel += " console=ttyAMA0 disk=/dev/vda link=eth0"
		arguments += " -cpu cortex-a53 -m 512 -serial file:console -drive if=virtio," + disk +
			" -device virtio-net-pci,netdev=net,romfile= -device virtio-rng-pci -device qemu-xhci,id=usb" +
			" -trace pl061_set_output -D pins"
	case RaspberryPi3:
		// The board has to have four cores, and one is faster. QEMU lacks the power controller.
		kernel += " console=ttyS1 disk=/dev/mmcblk0 link=usb0 nosmp initcall_blacklist=bcm2835_pm_driver_init" +
			" modprobe.blacklist=cdc_subset"
		arguments += " -accel tcg,thread=single -serial null -serial file:console -drive if=sd," + disk +
			" -device usb-net,netdev=net"
	}
	if !m.Clock.IsZero() {
		arguments += " -rtc base=" + m.Clock.UTC().Format("2006-01-02T15:04:05")
	}
	if m.Serial != "" {
		arguments += " -chardev serial,id=uart,path=" + m.Serial + " -device pci-serial,chardev=uart"
	}
	in := func(name string) string { return filepath.Join(m.image, name) }
	return append(strings.Fields(arguments),
		"-kernel", in("vmlinuz"), "-initrd", in("initrd"), "-dtb", in(string(board)+".dtb"), "-append", kernel)
}

func (m *Machine) start(arguments []string) {
	m.t.Helper()
	// With a writer of our own, opening does not wait for QEMU, and reading ends only when we close it.
	trace, err := os.OpenFile(filepath.Join(m.dir, "pins"), os.O_RDWR, 0)
	m.check(err)
	qemu := harness.Launch(m.t, m.dir, "qemu-system-aarch64", arguments...)
	m.qemu = qemu
	m.tracing.Go(func() { m.pins.follow(trace) })
	m.tracing.Go(func() {
		<-qemu.Exited
		trace.Close()
	})
	m.t.Cleanup(func() {
		if m.qemu == qemu {
			m.explainFailure()
			m.CutPower()
		}
	})
	m.monitor, err = qmp.Open(m.dial("monitor"))
	m.check(err)
}

// dial connects to one of QEMU's sockets.
func (m *Machine) dial(name string) (conn net.Conn) {
	m.t.Helper()
	m.await("QEMU's socket "+name, func() bool {
		var err error
		conn, err = new(net.Dialer).DialContext(m.t.Context(), "unix", filepath.Join(m.dir, name))
		return err == nil
	})
	m.t.Cleanup(func() { conn.Close() })
	return conn
}

// await gives up at once if QEMU has ended.
func (m *Machine) await(what string, ready func() bool) {
	m.t.Helper()
	harness.Eventually(m.t, Patience, what, func() bool {
		select {
		case <-m.qemu.Exited:
			m.t.Fatalf("QEMU ended during the wait for %s", what)
		default:
		}
		return ready()
	})
}

// console returns what it has shown since the power came on.
func (m *Machine) console() string {
	shown, _ := os.ReadFile(filepath.Join(m.dir, "console")) // QEMU may not have made it yet
	return string(shown)
}

func (m *Machine) explainFailure() {
	if !m.t.Failed() {
		return
	}
	m.t.Logf("the console said:\n%s", harness.Tail(m.console(), 2000))
	journal, err := m.Try("journalctl --boot --lines 500 --output short-precise --no-hostname" +
		" | grep -v ' dropbear\\[' | tail -n 80")
	m.t.Logf("the guest's journal (%v):\n%s", err, journal)
}

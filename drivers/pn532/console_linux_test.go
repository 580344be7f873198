package pn532

import (
	"fmt"
	"io/fs"
	"strings"
	"syscall"
	"testing"
	"testing/fstest"

	"github.com/creack/pty"
)

func symlink(target string) *fstest.MapFile {
	return &fstest.MapFile{Mode: fs.ModeSymlink, Data: []byte(target)}
}

func file(content string) *fstest.MapFile { return &fstest.MapFile{Data: []byte(content)} }

func TestRefusedPortNamesTheConsole(t *testing.T) {
	const units, active = "run/systemd/units/invocation:", "sys/class/tty/console/active"
	const login, group = "a login console holds ttyTEST0; take console=", `the group "dialout"`
	device := func(mode fs.FileMode, group uint32) *fstest.MapFile {
		return &fstest.MapFile{Mode: mode, Sys: &syscall.Stat_t{Gid: group}}
	}
	for _, c := range []struct {
		root fstest.MapFS
		want string
	}{
		{fstest.MapFS{units + "serial-getty@ttyTEST0.service": symlink("0a1b")}, login},
		{fstest.MapFS{units + "serial-getty@serial0.service": symlink("0a1b"), "dev/serial0": symlink("ttyTEST0")}, login},
		{fstest.MapFS{"proc/7/cmdline": file("/sbin/agetty\x00-L\x00ttyTEST0\x00")}, login},
		{fstest.MapFS{"proc/7/cmdline": file("/bin/login\x00-p\x00"), "proc/7/fd/0": symlink("/dev/ttyTEST0")}, login},
		{fstest.MapFS{"dev/ttyTEST0": device(0o620, 5)}, login},
		{fstest.MapFS{"dev/ttyTEST0": device(0o600, 5)}, login},
		{fstest.MapFS{active: file("tty1 ttyTEST0\n")}, "the kernel's console holds ttyTEST0"},
		{fstest.MapFS{"dev/ttyTEST0": device(0o660, 20)}, group},
		{fstest.MapFS{"dev/ttyTEST0": device(0o600, 0)}, group},
		{fstest.MapFS{units + "serial-getty@ttyTEST01.service": symlink("0a1b"), active: file("ttyTEST01\n")}, group},
		{fstest.MapFS{"proc/7/cmdline": file("less\x00ttyTEST0\x00")}, group},
	} {
		err := machine{consoles{c.root}}.explainUART(fs.ErrPermission, "/dev/ttyTEST0")
		if !strings.Contains(fmt.Sprint(err), c.want) {
			t.Errorf("%v: got %v, want %s", c.root, err, c.want)
		}
	}
}

func TestPseudoTerminalsUsualRightsAreNoConsole(t *testing.T) {
	root := fstest.MapFS{"dev/pts/999": &fstest.MapFile{Mode: 0o620, Sys: &syscall.Stat_t{Gid: 5}}}
	if err := (machine{consoles{root}}).explainUART(fs.ErrPermission, "/dev/pts/999"); strings.Contains(err.Error(), "console") {
		t.Errorf("got %v", err)
	}
}

func TestOpenPortNamesTheConsole(t *testing.T) {
	far, near, err := pty.Open()
	if err != nil {
		t.Fatal(err)
	}
	defer far.Close()
	defer near.Close()
	terminal := terminalName(near.Name())
	getty := "run/systemd/units/invocation:serial-getty@" + strings.ReplaceAll(terminal, "/", "-") + ".service"
	for want, root := range map[string]fstest.MapFS{
		"a login console holds " + terminal:      {getty: symlink("0a1b")},
		"the kernel's console holds " + terminal: {"sys/class/tty/console/active": file(terminal)},
	} {
		driver, err := New(Config{Bus: UART, Port: near.Name(), Host: machine{consoles{root}}})
		if err == nil {
			_, err = driver.Probe(t.Context())
		}
		if !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

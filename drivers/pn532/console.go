package pn532

import (
	"fmt"
	"io/fs"
	"path"
	"path/filepath"
	"slices"
	"strings"
)

// consoles finds out whether the machine uses a serial port to talk to people.
//
// The service sees neither other users' processes nor /proc/cmdline and /proc/consoles,
// so /sys and /run have to do. Processes count where they can be seen.
type consoles struct{ root fs.FS }

// terminalName gives the kernel's name for a port, as "ttyAMA0" for "/dev/serial0".
func terminalName(port string) string {
	if resolved, err := filepath.EvalSymlinks(port); err == nil {
		port = resolved
	}
	return strings.TrimPrefix(port, "/dev/")
}

func consoleError(what, terminal string) error {
	const fix = "take console=serial0 or console=%[2]s out of cmdline.txt, " +
		"run sudo systemctl mask --now serial-getty@%[3]s, and reboot"
	return fmt.Errorf("%[1]s holds %[2]s; "+fix, what, terminal, strings.ReplaceAll(terminal, "/", "-"))
}

// on returns an error that names the console on a terminal, if there is one.
func (c consoles) on(terminal string) error {
	if err := c.login(terminal); err != nil {
		return err
	}
	return c.kernel(terminal)
}

// login returns an error if a getty, or someone who came in through it, reads the terminal.
func (c consoles) login(terminal string) error {
	if c.hasGettyUnit(terminal) || c.hasGettyProcess(terminal) {
		return consoleError("a login console", terminal)
	}
	return nil
}

// kernel returns an error if the kernel writes its messages to the terminal.
func (c consoles) kernel(terminal string) error {
	active, _ := fs.ReadFile(c.root, "sys/class/tty/console/active") // without it, nothing is known
	if slices.Contains(strings.Fields(string(active)), terminal) {
		return consoleError("the kernel's console", terminal)
	}
	return nil
}

// hasGettyUnit looks for the link that systemd keeps for each running unit.
// A unit may be named after another name of the port, as serial-getty@serial0 is.
func (c consoles) hasGettyUnit(terminal string) bool {
	links, _ := fs.Glob(c.root, "run/systemd/units/invocation:*getty@*.service") // the pattern is good
	return slices.ContainsFunc(links, func(link string) bool {
		_, instance, _ := strings.Cut(strings.TrimSuffix(link, ".service"), "@")
		return c.isNameOf(strings.NewReplacer("-", "/", `\x2d`, "-").Replace(instance), terminal)
	})
}

func (c consoles) hasGettyProcess(terminal string) bool {
	commandLines, _ := fs.Glob(c.root, "proc/[0-9]*/cmdline") // the pattern is good
	return slices.ContainsFunc(commandLines, func(file string) bool {
		commandLine, _ := fs.ReadFile(c.root, file) // it may have ended
		words := strings.Split(string(commandLine), "\x00")
		if program := path.Base(words[0]); !strings.HasSuffix(program, "getty") && program != "login" {
			return false
		}
		input, _ := fs.ReadLink(c.root, path.Join(path.Dir(file), "fd/0")) // only root may
		namesTerminal := func(word string) bool { return c.isNameOf(word, terminal) }
		return slices.ContainsFunc(append(words[1:], input), namesTerminal)
	})
}

func (c consoles) isNameOf(name, terminal string) bool {
	name = strings.TrimPrefix(name, "/dev/")
	if target, err := fs.ReadLink(c.root, "dev/"+name); err == nil {
		name = strings.TrimPrefix(path.Join(path.Dir(name), target), "/dev/")
	}
	return name == terminal
}

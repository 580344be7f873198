//go:build e2e

package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"

	"apdugate/build/internal/harness"
)

// container is a Debian system under a real systemd. It shares the test's network, and has the site at /mnt.
type container struct {
	*site
	root   string
	nspawn *process
	leader string
}

func newContainer(s *site, suite string) *container {
	c := &container{site: s, root: filepath.Join(folderOnDisk(s.t), "root")}
	s.run(fmt.Sprintf("chmod 755 .; cp -a %q %q", outside(s.t, "build/root "+suite), c.root))
	// All containers on a machine land in one cgroup, so they take turns.
	turn := must(os.OpenFile(filepath.Join(os.TempDir(), "apdugate-nspawn.lock"), os.O_CREATE|os.O_RDWR, 0o600))
	must(0, syscall.Flock(int(turn.Fd()), syscall.LOCK_EX))
	s.t.Cleanup(func() { turn.Close() })
	c.boot()
	return c
}

func (c *container) boot() {
	c.nspawn = launch(c.t, c.dir, "systemd-nspawn", "--directory", c.root, "--boot", "--register=no", "--keep-unit", "--link-journal=no",
		"--resolv-conf=off", "--timezone=off", "--console=read-only", "--machine=gateway", "--bind-ro="+c.dir+":/mnt")
	nspawn := c.nspawn
	c.t.Cleanup(func() {
		if c.t.Failed() && c.nspawn == nspawn {
			journal, _ := c.try("journalctl -n 60 -o short-precise -u 'apdugate*' -u pcscd")
			c.t.Log(journal)
		}
		nspawn.stop(syscall.SIGTERM)
	})
	eventually(c.t, "systemd", func() bool {
		leader, _ := try(c.t, c.dir, fmt.Sprintf("pgrep -P %d -x systemd", nspawn.cmd.Process.Pid))
		c.leader = strings.TrimSpace(leader)
		state, _ := c.try("systemctl is-system-running")
		return state == "running\n" || state == "degraded\n"
	})
}

func (c *container) reboot() {
	c.nspawn.stop(syscall.SIGTERM) // an orderly shutdown
	c.boot()
}

func (c *container) try(script string) (string, error) {
	return try(c.t, c.dir, fmt.Sprintf("nsenter --all --target %q env -i PATH=/usr/sbin:/usr/bin:/sbin:/bin bash -ec '%s'", c.leader, strings.ReplaceAll(script, "'", `'\''`)))
}

// want runs a script inside, and looks for each part in what it prints. A first part of "!" says that it has to fail.
func (c *container) want(script string, parts ...string) string {
	c.t.Helper()
	output, err := c.try(script)
	fails := len(parts) > 0 && parts[0] == "!"
	if fails {
		parts = parts[1:]
	}
	if (err != nil) != fails || !harness.Says(output, parts...) {
		c.t.Fatalf("%s\n%v\n%s\nwant %q", script, err, output, parts)
	}
	return output
}

// awaitVirtualReader waits for the container's pcscd, which the gateway starts through its socket.
func (c *container) awaitVirtualReader() {
	eventually(c.t, "vpcd", func() bool {
		sockets, _ := os.ReadFile("/proc/self/net/tcp")
		more, _ := os.ReadFile("/proc/self/net/tcp6")
		return regexp.MustCompile(`:8C7B 0+:0000 0A`).Match(append(sockets, more...)) // 35963, listening
	})
}

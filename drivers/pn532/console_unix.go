//go:build unix

package pn532

import (
	"io/fs"
	"strings"
	"syscall"
)

// isGivenToLogin reports the mark that getty and login leave on a port: they take
// it from the group dialout and give it to the group tty, which may not read.
func (c consoles) isGivenToLogin(terminal string) bool {
	const ttyGroup = 5 // on Debian, and wherever else systemd runs
	const groupReads = 0o040
	if strings.HasPrefix(terminal, "pts/") { // every pseudo-terminal is born that way
		return false
	}
	info, err := fs.Stat(c.root, "dev/"+terminal)
	if err != nil {
		return false
	}
	owners, known := info.Sys().(*syscall.Stat_t)
	return known && owners.Gid == ttyGroup && info.Mode()&groupReads == 0
}

//go:build unix

package replace

import (
	"io/fs"
	"os"
	"syscall"
)

func inheritOwner(file *os.File, old fs.FileInfo) error {
	stat, ok := old.Sys().(*syscall.Stat_t)
	if !ok {
		return nil
	}
	return file.Chown(int(stat.Uid), int(stat.Gid))
}

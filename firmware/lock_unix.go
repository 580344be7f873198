//go:build unix

package firmware

import (
	"errors"
	"os"
	"syscall"
)

// tryLock does not wait, since root must not hang on the agent. The lock ends with its process.
func (f Folder) tryLock() (unlock func(), err error) {
	folder, err := os.OpenFile(string(f), os.O_RDONLY|syscall.O_DIRECTORY, 0)
	if err != nil {
		return nil, err
	}
	err = syscall.Flock(int(folder.Fd()), syscall.LOCK_EX|syscall.LOCK_NB)
	if errors.Is(err, syscall.EWOULDBLOCK) {
		folder.Close()
		return nil, ErrInboxInUse
	}
	// A file system without locks loses only the exact answer to a cancel at the moment of the switch.
	return func() {
		_ = syscall.Flock(int(folder.Fd()), syscall.LOCK_UN) // a child that is being started shares the file
		folder.Close()
	}, nil
}

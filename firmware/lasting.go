package firmware

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
)

// ErrForgets is wrapped by what [CheckKeeps] returns.
var ErrForgets = errors.New("is forgotten at each boot")

// CheckKeeps fails if what is written into a folder stays in memory. It writes nothing, and
// gives the same answer inside a unit's mount namespace. A folder that is missing is judged by its parent.
func CheckKeeps(folder string) error {
	if memory := memoryUnder(nearestExisting(folder), maxStacking); memory != "" {
		return fmt.Errorf("%s %w, since it is on %s", folder, ErrForgets, memory)
	}
	return nil
}

// maxStacking bounds the descent through overlays and devices that lie on one another.
const maxStacking = 6

func nearestExisting(path string) string {
	path, _ = filepath.Abs(path) // without a working directory nothing is found, and nothing is claimed
	for path != filepath.Dir(path) {
		if target, err := filepath.EvalSymlinks(path); err == nil {
			return target
		}
		path = filepath.Dir(path)
	}
	return path
}

// CheckDisk says why no update would last here, or returns nil.
func (h Home) CheckDisk() error {
	const fix = "mount a writable partition there, or update the system's image"
	err := CheckKeeps(string(h.Lasting))
	if err != nil && !h.MayForget {
		return fmt.Errorf("an update would not last: %w; %s", err, fix)
	}
	// The agent's unit sees all but the inbox as read-only, whatever the disk is.
	inbox := string(h.AgentInbox().Folder)
	if _, err := os.Stat(inbox); err == nil && isReadOnly(inbox) {
		return fmt.Errorf("an update cannot be stored: %s is on a read-only file system; %s", h.Lasting, fix)
	}
	return nil
}

package pcsc

import (
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"time"
)

// hangsAfter is when a call is first written down, in case we are killed before we give it up.
const hangsAfter = 3 * time.Second

// RememberHangsIn has the driver note in a folder which readers have a call of its own hanging.
// pcscd keeps such a reader for that call even after we have exited, which to our next
// run would look like another program's session. Call it before Watch.
func (d *Driver) RememberHangsIn(folder string) { d.hangs = hangFolder(folder) }

// wasLeftInACall reports whether an earlier run has ended with a call to this reader under way.
func (d *Driver) wasLeftInACall(reader string) bool {
	return d.hangs.has(reader) || d.calls.isBusy(reader)
}

func (d *Driver) forgetCall(reader string) {
	d.hangs.forget(reader)
	d.calls.forget(reader)
}

// hangFolder holds an empty file for each such reader. The empty name remembers nothing.
// A note that cannot be written or removed is no reason to fail a session.
type hangFolder string

// fileOf hashes the name, which is a device's own text. The number is the format's version.
func (f hangFolder) fileOf(reader string) string {
	sum := sha256.Sum256([]byte(reader))
	return filepath.Join(string(f), fmt.Sprintf("hang-1-%x", sum[:8]))
}

func (f hangFolder) note(reader string) {
	if f != "" && os.MkdirAll(string(f), 0o700) == nil {
		_ = os.WriteFile(f.fileOf(reader), nil, 0o600)
	}
}

func (f hangFolder) forget(reader string) {
	if f != "" {
		_ = os.Remove(f.fileOf(reader))
	}
}

func (f hangFolder) has(reader string) bool {
	if f == "" {
		return false
	}
	_, err := os.Lstat(f.fileOf(reader))
	return err == nil
}

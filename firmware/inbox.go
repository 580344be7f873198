package firmware

import (
	"bytes"
	"errors"
	"io"
	"os"
)

const programFile = "program"

// ErrInboxInUse reports that the other side is at the inbox for a moment.
var ErrInboxInUse = errors.New("the inbox is in use")

// Inbox holds one release on its way to the updater, which believes none of it.
// The arrival of its [ReleaseFile] is what starts the updater.
type Inbox struct{ Folder Folder }

// Put copies a program in and hands it over.
func (in Inbox) Put(release Release, program Program, content io.Reader) error {
	err := write(in.Folder, programFile, 0o644, func(w io.Writer) error { return program.Copy(w, content) })
	if err != nil {
		return err
	}
	return replace(in.Folder, ReleaseFile, release.Encode())
}

// IsFull reports whether a release is waiting or being installed.
func (in Inbox) IsFull() bool { return in.Folder.has(ReleaseFile) }

func (f Folder) has(name string) bool {
	_, err := os.Lstat(f.path(name))
	return err == nil
}

// Holds reports whether this very release is waiting or being installed.
func (in Inbox) Holds(release Release) bool { return in.holds(release.Encode()) }

func (in Inbox) holds(releaseFile []byte) bool {
	data, _ := readSmall(in.Folder, ReleaseFile) // one that cannot be read is held as empty
	return in.IsFull() && bytes.Equal(data, releaseFile)
}

// Claimed returns what the release in the inbox says of itself. It is zero if there is none that can be read.
func (in Inbox) Claimed() Manifest {
	data, _ := readSmall(in.Folder, ReleaseFile)
	release, _ := ParseRelease(data)
	manifest, _ := release.Unverified()
	return manifest
}

// Withdraw takes the release away from the updater, and keeps its program as a download.
// After nil, the [State] either shows that the updater has switched to it, or it never will.
// While the updater switches, the error is [ErrInboxInUse].
func (in Inbox) Withdraw() error {
	unlock, err := in.Folder.tryLock()
	if err != nil {
		return err
	}
	defer unlock()
	program, unknown := in.Claimed().Program(OwnArchitecture())
	if err := in.Folder.Remove(ReleaseFile); err != nil {
		return err
	}
	if unknown != nil || in.Folder.Rename(programFile, program.SHA256+partSuffix) != nil {
		_ = in.Folder.Remove(programFile) // the next one replaces it otherwise
	}
	return in.Folder.Sync()
}

func (in Inbox) empty() error {
	return errors.Join(in.Folder.Remove(programFile), in.Folder.Remove(ReleaseFile))
}

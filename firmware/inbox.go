package firmware

import (
	"context"
	"errors"
	"io"
	"os"
)

const programFile = "program"

// Inbox holds one release on its way to the updater, which believes none of it.
// The arrival of its [ReleaseFile] is what starts the updater.
type Inbox struct{ Folder Folder }

// Put copies a program in and hands it over.
func (in Inbox) Put(release Release, program Program, content io.Reader) error {
	if err := write(in.Folder, programFile, 0o644, func(w io.Writer) error { return program.Copy(w, content) }); err != nil {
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

// installFrom also returns the sequence number that the release claims.
func (u *Updater) installFrom(ctx context.Context, in Inbox, needsBroker bool) (uint64, error) {
	data, err := readSmall(in.Folder, ReleaseFile)
	if err != nil {
		return 0, err
	}
	release, err := ParseRelease(data)
	if err != nil {
		return 0, err
	}
	claimed, _ := release.Unverified() // Install says what is wrong with it
	content, err := in.Folder.Open(programFile)
	if err != nil {
		return claimed.Sequence, err
	}
	defer content.Close()
	return claimed.Sequence, u.install(ctx, release, content, needsBroker)
}

func (in Inbox) empty() error {
	return errors.Join(in.Folder.Remove(programFile), in.Folder.Remove(ReleaseFile))
}

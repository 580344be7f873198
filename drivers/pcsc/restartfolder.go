package pcsc

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"
)

const (
	// apdugate-pcscd.service renames the first file to the second when it starts, and
	// removes that when pcscd is down. So a request is either withdrawn or carried out, never both.
	requestFile = "restart-pcscd"
	takenFile   = "restarting-pcscd"

	takenWithin = 15 * time.Second
	// stoppedWithin is above the time that systemd gives a service to stop.
	stoppedWithin = 2 * time.Minute
	fileLookEvery = 100 * time.Millisecond
)

// restartFolder is where the driver speaks to the unit that restarts pcscd, and to its own
// next run. All its files are empty: only their names count.
type restartFolder string

func (f restartFolder) path(name string) string { return filepath.Join(string(f), name) }

func (f restartFolder) create(name string) error { return os.WriteFile(f.path(name), nil, 0o600) }

func (f restartFolder) has(name string) bool {
	_, err := os.Lstat(f.path(name))
	return err == nil
}

// requestRestart returns once pcscd has been stopped, or surely will not be.
func (f restartFolder) requestRestart(ctx context.Context) error {
	if err := f.create(requestFile); err != nil {
		return err
	}
	f.awaitRemoval(ctx, requestFile, takenWithin)
	if f.withdrawRequest() {
		return errors.New("nothing took the request; see systemctl status apdugate-pcscd.path")
	}
	f.awaitRemoval(ctx, takenFile, stoppedWithin)
	if f.has(takenFile) {
		return errors.New("it did not stop; see journalctl -u apdugate-pcscd")
	}
	return nil
}

// withdrawRequest reports whether there was one to withdraw.
func (f restartFolder) withdrawRequest() bool { return os.Remove(f.path(requestFile)) == nil }

func (f restartFolder) awaitRemoval(ctx context.Context, name string, limit time.Duration) {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	for f.has(name) && ctx.Err() == nil {
		pause(ctx, fileLookEvery)
	}
}

// markOf hashes the name, which is a device's own text.
func markOf(reader string) string {
	sum := sha256.Sum256([]byte(reader))
	return fmt.Sprintf("holding-%x", sum[:8])
}

// A mark that cannot be set or removed is no reason to fail a session.
func (f restartFolder) mark(reader string)   { _ = f.create(markOf(reader)) }
func (f restartFolder) unmark(reader string) { _ = os.Remove(f.path(markOf(reader))) }

func (f restartFolder) isMarked(reader string) bool { return f.has(markOf(reader)) }

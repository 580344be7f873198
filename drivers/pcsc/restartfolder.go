package pcsc

import (
	"context"
	"os"
	"path/filepath"
	"time"

	"apdugate/drivers/internal/sleep"
)

const (
	// apdugate-pcscd.service renames the first file to the second when it starts, and
	// removes that when pcscd is down. So a request is either withdrawn or carried out, never both.
	requestFile = "restart-pcscd"
	takenFile   = "restarting-pcscd"

	fileLookEvery = 100 * time.Millisecond
)

// restartFolder is where the driver speaks to the unit that restarts pcscd. Its files are empty.
type restartFolder string

func (f restartFolder) path(name string) string { return filepath.Join(string(f), name) }

func (f restartFolder) has(name string) bool {
	_, err := os.Lstat(f.path(name))
	return err == nil
}

func (f restartFolder) request() error { return os.WriteFile(f.path(requestFile), nil, 0o600) }

// withdrawRequest reports whether there was one to withdraw.
func (f restartFolder) withdrawRequest() bool { return os.Remove(f.path(requestFile)) == nil }

func (f restartFolder) awaitRemoval(ctx context.Context, name string, limit time.Duration) {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	for f.has(name) && ctx.Err() == nil {
		sleep.For(ctx, fileLookEvery)
	}
}

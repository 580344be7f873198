package main

import (
	"context"
	"errors"
	"io/fs"
	"os"

	"apdugate/agent/config"
	"apdugate/cmd/internal/cli"
)

// pendingNote keeps the service off until the second step. Only its presence counts.
func pendingNote(certificate string) (note cli.File, needed bool) {
	const content = "# The gateway stays off until: sudo apdugate enrol --cert FILE\n"
	_, err := os.Stat(certificate)
	note = cli.File{Path: cli.PendingNote(certificate), Mode: 0o644, Content: []byte(content)}
	return note, errors.Is(err, fs.ErrNotExist)
}

// endWait removes the note, and starts a service that has stayed off because of it.
func endWait(ctx context.Context, configuration, certificate string) error {
	err := os.Remove(cli.PendingNote(certificate))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil || configuration != config.DefaultPath {
		return err
	}
	if _, err := systemctl(ctx, "is-enabled", "--quiet", gatewayUnit); err == nil {
		_, _ = systemctl(ctx, "start", "--no-block", gatewayUnit) // the next step that enrol prints shows any failure
	}
	return nil
}

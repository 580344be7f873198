package main

import (
	"context"
	"os"
	"runtime/debug"

	"apdugate/cmd/apdugate/internal/readers"
	"apdugate/cmd/internal/cli"
	"apdugate/firmware"
)

// gcPercent keeps the heap close to the little that is in use. Go's default lets it grow to 4 MB at least.
const gcPercent = 25

type runCommand struct{}

func (runCommand) Help() string {
	return `It needs neither broker nor reader to start, and keeps trying both. SIGHUP reloads trust settings ` +
		`and access rules. SIGTERM lets a running scenario finish.

Example:

    apdugate run --config gateway.toml`
}

func (runCommand) Run(ctx context.Context, p *program) error {
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(gcPercent)
	}
	return cli.RunGateway(ctx, p.Config, readers.Drivers, &firmware.System)
}

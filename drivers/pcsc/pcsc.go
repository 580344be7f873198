// Package pcsc drives USB CCID readers, and any others, through pcscd.
//
// It calls the system's libpcsclite without cgo and loads it on first use, so
// one static build serves gateways with and without PC/SC. Most of the library's
// calls have no timeout and cannot be cancelled. Each therefore runs in a
// goroutine that can be left behind, and its reader counts as busy until it returns.
package pcsc

import (
	"context"
	"slices"
	"strings"
	"time"

	"apdugate/drivers"
)

const (
	firstRetry = 100 * time.Millisecond
	lastRetry  = 2 * time.Second
)

// Driver watches the PC/SC readers. It implements [drivers.Driver].
type Driver struct {
	matches []string
	load    func() (library, error)
}

// New returns a driver for the readers whose names contain one of matches,
// in any letter case. With no matches, or an empty one, it takes every reader.
func New(matches ...string) *Driver {
	return &Driver{matches: matches, load: loadLibrary}
}

func (d *Driver) takes(reader string) bool {
	return len(d.matches) == 0 || slices.ContainsFunc(d.matches, func(match string) bool {
		return strings.Contains(strings.ToLower(reader), strings.ToLower(match))
	})
}

// Watch implements [drivers.Driver]. While pcscd is away its readers count as detached.
func (d *Driver) Watch(ctx context.Context, report func(drivers.Event)) {
	lastFault, pause := "", firstRetry
	for {
		w := &watcher{driver: d, report: report, readers: map[string]*reader{}}
		err := w.run(ctx)
		w.keepOnly(nil)
		if ctx.Err() != nil {
			return
		}
		if w.ready {
			lastFault, pause = "", firstRetry
		}
		if err.Error() != lastFault {
			lastFault = err.Error()
			report(drivers.Event{Kind: drivers.Fault, Err: err})
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(pause):
			pause = min(2*pause, lastRetry)
		}
	}
}

// Package pcsc drives USB CCID readers, and any others, through pcscd.
//
// It calls the system's libpcsclite without cgo and loads it on first use, so
// one static build serves gateways with and without PC/SC. Most of the library's
// calls have no timeout and cannot be cancelled. Each therefore runs in a
// goroutine that can be left behind, and its reader counts as busy until it returns.
// One that does not return makes its reader stuck; see [Driver.RecoverThrough].
package pcsc

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"apdugate/drivers"
	"apdugate/drivers/internal/sleep"
)

const (
	firstRetry = 100 * time.Millisecond
	lastRetry  = 2 * time.Second
)

// Driver watches the PC/SC readers. It implements [drivers.Driver].
type Driver struct {
	matches []string
	load    func() (library, error)
	// hangs is on a disk, and so gets only the calls that take long. calls is in memory, and gets each.
	hangs    hangFolder
	calls    callFolder
	recovery *recovery
}

// New returns a driver for the readers whose names contain one of matches,
// in any letter case. With no matches, or an empty one, it takes every reader.
func New(matches ...string) *Driver {
	return &Driver{matches: matches, load: loadLibrary}
}

// Watch implements [drivers.Driver]. While pcscd is away its readers count as detached.
func (d *Driver) Watch(ctx context.Context, report func(drivers.Event)) {
	var recovering sync.WaitGroup
	defer recovering.Wait()
	if d.recovery != nil {
		recovering.Go(func() { d.recovery.run(ctx) })
	}
	lastFault := ""
	wait := firstRetry
	wasRefused := false
	for ctx.Err() == nil {
		w := &watcher{driver: d, report: report, slots: map[string]*slot{}}
		err := w.run(ctx)
		w.keepOnly(nil)
		if ctx.Err() != nil {
			return
		}
		if w.ready {
			lastFault = ""
			wait = firstRetry
		}
		// From 2.0 on the library also says so when pcscd goes away in mid-call.
		isFirstRefusal := errors.Is(err, errSecurityViolation) && (w.ready || !wasRefused)
		wasRefused = errors.Is(err, errSecurityViolation)
		hangs := errors.Is(err, errDaemonHangs)
		if hangs {
			err = fmt.Errorf("%w; %s", err, d.recovery.advice())
		}
		if err.Error() != lastFault && !isFirstRefusal {
			lastFault = err.Error()
			report(drivers.Event{Kind: drivers.Fault, Err: err})
		}
		d.recovery.setNeed(need{daemonHangs: hangs})
		w.line.awaitReturn(ctx) // or each try would leave a thread behind
		d.recovery.setNeed(need{})
		sleep.For(ctx, wait)
		wait = min(2*wait, lastRetry)
	}
}

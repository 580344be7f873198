package pcsc

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"time"

	"apdugate/drivers/internal/sleep"
)

const (
	// idleCheckEvery is how often a restart that has to wait looks for its chance.
	idleCheckEvery = time.Second
	// othersPatience bounds the look at other programs' connections.
	othersPatience = 10 * time.Second
	takenWithin    = 15 * time.Second
	// A restart that has not helped is repeated after pauses that double.
	shortestRestartPause = 10 * time.Second
	firstRestartPause    = time.Minute
	lastRestartPause     = time.Hour
)

var (
	errInUse    = errors.New("a reader is in use")
	errNotTaken = errors.New("nothing took the request; see systemctl status apdugate-pcscd.path")
)

// RecoverThrough has the driver ask for a restart of pcscd when a reader is stuck, which
// is the only way to end a call that hangs there. It does so only while no program
// has a connection to another reader. Call it before Watch.
//
// The driver needs no rights for that. It leaves a file in folder, where the units
// apdugate-pcscd.path and .service look for it. folder should be in memory: it also gets
// a note for the length of each command, in case we are killed in one that hangs.
func (d *Driver) RecoverThrough(folder string, log *slog.Logger) {
	d.recovery = &recovery{driver: d, log: log, needed: make(chan struct{}, 1)}
	d.recovery.gate.folder = restartFolder(folder)
	d.calls = callFolder(folder)
}

// recovery gets pcscd restarted. Nil does nothing.
type recovery struct {
	driver *Driver
	gate   restartGate
	log    *slog.Logger
	needed chan struct{}
	line   line

	mu   sync.Mutex
	need need
	// The last restart was at this time, for these readers, and the next waits for pause.
	restarted    time.Time
	restartedFor []string
	pause        time.Duration
	failed       bool
}

// need is why pcscd should be restarted. Its zero value is no reason.
type need struct {
	readers     []string
	daemonHangs bool
}

func (n need) isReason() bool { return n.daemonHangs || len(n.readers) > 0 }

func (r *recovery) advice() string {
	if r == nil || r.hasFailed() {
		return "run sudo systemctl restart pcscd, or plug the reader in again"
	}
	return "pcscd is restarted by itself once no other reader is in use, " +
		"and if that does not help, plug the reader in again"
}

func (r *recovery) hasFailed() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.failed
}

func (r *recovery) setNeed(n need) {
	if r == nil {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.need = n
	if n.isReason() && len(r.needed) == 0 {
		r.needed <- struct{}{}
	}
}

// noteWorking is told of each connection that went well, which shows that the last restart has helped.
func (r *recovery) noteWorking(reader string) {
	if r == nil {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.restartedFor) == 0 || slices.Contains(r.restartedFor, reader) {
		r.pause = 0
	}
}

// admit counts a connection in, unless pcscd is on its way down.
func (r *recovery) admit() error {
	if r == nil {
		return nil
	}
	return r.gate.enter()
}

func (r *recovery) dismiss() {
	if r != nil {
		r.gate.leave()
	}
}

func (r *recovery) run(ctx context.Context) {
	r.gate.folder.withdrawRequest() // an earlier run's
	defer func() { _ = r.line.close(ctx, func() error { return nil }) }()
	for {
		select {
		case <-r.needed:
		case <-ctx.Done():
			return
		}
		for n, due := r.status(); n.isReason() && ctx.Err() == nil; n, due = r.status() {
			if due {
				r.restartIfIdle(ctx, n)
			}
			sleep.For(ctx, idleCheckEvery)
		}
	}
}

func (r *recovery) status() (n need, due bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.need, r.restarted.IsZero() || time.Since(r.restarted) >= max(r.pause, shortestRestartPause)
}

func (r *recovery) restartIfIdle(ctx context.Context, n need) {
	// A pcscd that hangs serves no other program either.
	if !r.gate.isIdle() || !n.daemonHangs && r.checkOthers(ctx, n.readers) != nil {
		return
	}
	err := r.restart(ctx)
	switch {
	case errors.Is(err, errInUse), ctx.Err() != nil:
		return
	case err != nil:
		r.log.Warn("pcscd was not restarted", "error", err)
	default:
		r.log.Warn("had pcscd restarted", "stuck", n.readers)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.failed = err != nil
	r.restarted = time.Now()
	r.restartedFor = n.readers
	r.pause = min(max(2*r.pause, firstRestartPause), lastRestartPause)
}

// restart returns once pcscd has been stopped, or surely will not be.
func (r *recovery) restart(ctx context.Context) error {
	if err := r.gate.request(); err != nil {
		return err
	}
	r.gate.folder.awaitRemoval(ctx, requestFile, takenWithin)
	if err := r.gate.endRequest(); err != nil {
		return err
	}
	r.gate.folder.awaitRemoval(ctx, takenFile, stoppedWithin)
	if r.gate.folder.has(takenFile) {
		return errors.New("it did not stop; see journalctl -u apdugate-pcscd")
	}
	return nil
}

// checkOthers returns nil if no program has a connection to any reader but the stuck ones.
func (r *recovery) checkOthers(ctx context.Context, stuck []string) error {
	lib, err := r.driver.load()
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, othersPatience)
	defer cancel()
	return r.line.call(ctx, func() error {
		handle, err := lib.establish()
		if err != nil {
			return err
		}
		defer lib.release(handle)
		names, err := listReaders(lib, handle)
		if err != nil {
			return err
		}
		for _, name := range slices.DeleteFunc(names, func(name string) bool { return slices.Contains(stuck, name) }) {
			states, err := lib.awaitChange(handle, []readerState{{name: name}}, 0)
			if err != nil {
				return err
			}
			if states[0].flags.isHeld() {
				return errInUse
			}
		}
		return nil
	})
}

package firmware

import (
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"time"
)

// lookEvery spaces out the updater's questions to the gateway.
const lookEvery = 500 * time.Millisecond

// ErrBusy reports a card session in the way.
var ErrBusy = errors.New("a card session is running")

// Gateway is the service that is updated. Each method is bounded in time.
type Gateway interface {
	// CheckRestart fails if no version would come up, as with a broken configuration.
	CheckRestart(ctx context.Context) error
	// Try fails unless the program in the store's file runs here, is this version, and has a working updater.
	Try(ctx context.Context, file, version string) error
	// Hold keeps new card sessions from starting until release is called. It fails
	// with [ErrBusy] while one runs. A gateway that is down has none.
	Hold(ctx context.Context) (release func(), err error)
	// Restart starts whatever the state now names. How that went shows in Health.
	Restart(ctx context.Context)
	Health(ctx context.Context) Health
}

// Health is one look at the gateway.
type Health struct {
	// Run differs from one start to the next. It is empty while the gateway is not ready.
	Run     string
	Version string
	Broker  bool
	Readers []string
	// Failure says how it has crashed or hung since the last Restart, if it has.
	Failure string
}

// Timing bounds an update's waits.
type Timing struct {
	// IdleWait is how long to wait for a moment without a card session.
	IdleWait time.Duration
	// StableFor is how long a new version has to be healthy without a break.
	StableFor time.Duration
	// HealthyWithin is how long it may take to become so.
	HealthyWithin time.Duration
}

// DefaultTiming leaves time for a slow network after a reboot.
var DefaultTiming = Timing{IdleWait: 10 * time.Minute, StableFor: time.Minute, HealthyWithin: 5 * time.Minute}

// Longest bounds the waits of one update: the switch, the trial and a rollback.
func (t Timing) Longest() time.Duration {
	return 2*t.IdleWait + max(t.HealthyWithin, t.StableFor) + t.StableFor
}

// Updater changes what a gateway runs.
type Updater struct {
	Store        Store
	Gateway      Gateway
	Keys         []ed25519.PublicKey
	Architecture Architecture
	Timing       Timing
	Log          *slog.Logger
}

// Install checks a release and switches to it. After an error the running version
// is untouched. Otherwise the release is on trial, and [Updater.Settle] has to follow.
func (u *Updater) Install(ctx context.Context, release Release, content io.Reader) error {
	return u.install(ctx, release, content, false)
}

// install takes needsBroker for a release that came over MQTT, whatever the link does at the moment of the switch.
func (u *Updater) install(ctx context.Context, release Release, content io.Reader, needsBroker bool) error {
	if err := u.Gateway.CheckRestart(ctx); err != nil {
		return err
	}
	manifest, err := release.Verify(u.Keys)
	if err != nil {
		return err
	}
	state, err := u.Store.Load()
	if err != nil {
		return err
	}
	program, err := state.Admit(manifest, u.Architecture)
	if err != nil {
		return err
	}
	if err := u.Store.stage(program, content); err != nil {
		return err
	}
	defer u.Store.Disk.Remove(stagingFile) //nolint:errcheck // it is gone after a switch, and harmless otherwise
	if err := u.Gateway.Try(ctx, stagingFile, manifest.Version); err != nil {
		return err
	}
	resume, err := u.awaitIdle(ctx)
	if err != nil {
		return err
	}
	defer resume()
	if err := u.Gateway.CheckRestart(ctx); err != nil { // the wait may have been long
		return err
	}
	before := u.Gateway.Health(ctx)
	next := Installed{Version: manifest.Version, Sequence: manifest.Sequence, Program: program}
	if err := u.Store.switchToStaged(state, next, Trial{Broker: before.Broker || needsBroker, Readers: before.Readers}); err != nil {
		return err
	}
	u.Log.Info("switched; the new version is on trial", "from", state.VersionOf(state.Current), "to", manifest.Version, "sequence", manifest.Sequence)
	u.Gateway.Restart(ctx)
	return nil
}

// RollBack goes back to the previous version, or else to the package.
func (u *Updater) RollBack(ctx context.Context, reason string) error {
	state, err := u.Store.Load()
	if err != nil {
		return err
	}
	if state.Current.Slot == "" {
		return fmt.Errorf("the package's own version %s is running, and there is nothing to go back to", state.Package.Version)
	}
	resume, err := u.awaitIdle(ctx)
	if err != nil {
		return err
	}
	defer resume()
	return u.goBack(ctx, state, reason)
}

func (u *Updater) goBack(ctx context.Context, state State, reason string) error {
	u.Log.Warn("rolling back", "from", state.Current.Version, "to", state.VersionOf(state.Previous), "reason", reason)
	if err := u.Store.rollBack(state, reason); err != nil {
		return err
	}
	u.Gateway.Restart(ctx)
	return nil
}

func (u *Updater) awaitIdle(ctx context.Context) (resume func(), err error) {
	for began := time.Now(); ; {
		if resume, err = u.Gateway.Hold(ctx); !errors.Is(err, ErrBusy) {
			return resume, err
		}
		if time.Since(began) >= u.Timing.IdleWait {
			return nil, fmt.Errorf("%w, and there was no break in %v", err, u.Timing.IdleWait)
		}
		if err := pause(ctx, lookEvery); err != nil {
			return nil, err
		}
	}
}

func pause(ctx context.Context, span time.Duration) error {
	select {
	case <-time.After(span):
	case <-ctx.Done():
	}
	return ctx.Err()
}

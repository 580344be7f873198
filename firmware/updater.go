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
	// Uptime is how long this run has lasted, or zero if that is not known.
	Uptime time.Duration
	// LacksReader is set while the configuration asks for a reader that is not among Readers.
	LacksReader bool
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

// Longest is how long to allow for either half of an update: up to the switch, and from there to the verdict.
func (t Timing) Longest() time.Duration {
	return t.IdleWait + max(t.IdleWait, t.HealthyWithin) + max(t.HealthyWithin, t.StableFor) + t.StableFor
}

// Updater changes what a gateway runs.
type Updater struct {
	Store        Store
	Gateway      Gateway
	Keys         []ed25519.PublicKey
	Architecture Architecture
	Timing       Timing
	Log          *slog.Logger
	// IsWanted, if set, reports whether the agent is online and still asked for a release.
	// One from the agent's inbox waits for that, since it may have been cancelled while the agent could not hear.
	IsWanted func(ctx context.Context, sequence uint64) bool
}

// Install checks a release and switches to it. After an error the running version
// is untouched. Otherwise the release is on trial, and [Updater.Settle] has to follow.
func (u *Updater) Install(ctx context.Context, release Release, content io.Reader) error {
	return u.install(ctx, release, content, order{})
}

func (u *Updater) install(ctx context.Context, release Release, content io.Reader, o order) error {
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
	survey := u.newSurvey(manifest.Sequence)
	survey.look(u.Gateway.Health(ctx)) // before the slow steps, in which the power may go
	if err := u.Store.stage(program, content); err != nil {
		return err
	}
	defer u.Store.Disk.Remove(stagingFile) //nolint:errcheck // it is gone after a switch, and harmless otherwise
	if err := u.Gateway.Try(ctx, stagingFile, manifest.Version); err != nil {
		return err
	}
	next := Installed{Version: manifest.Version, Sequence: manifest.Sequence, Program: program}
	return u.switchWhenReady(ctx, pending{order: o, state: state, next: next, survey: survey})
}

// RollBack goes back to the previous version, or else to the package.
func (u *Updater) RollBack(ctx context.Context, reason string) error {
	state, err := u.Store.Load()
	if err != nil {
		return err
	}
	if state.Current.Slot == "" {
		return fmt.Errorf("the package's own version %s is running, and there is nothing to go back to",
			state.Package.Version)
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

package firmware

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"
)

// maxUnfinished ends the trial of a version that keeps taking the whole machine down.
const maxUnfinished = 3

// Settle finishes whatever is unfinished: it sees a trial through, or repeats a
// restart that was lost. When ctx ends, as at a reboot, a trial stays open and
// is none the worse for it.
func (u *Updater) Settle(ctx context.Context) error {
	state, err := u.Store.Load()
	if err != nil {
		return err
	}
	if state.Trial == nil && state.Current.Slot != "" {
		if damage := u.Store.check(state.Current); damage != nil {
			return u.goBack(ctx, state, "its file was damaged: "+damage.Error())
		}
	}
	if running := u.Gateway.Health(ctx); running.Run != "" && running.Version != state.VersionOf(state.Current) {
		if resume, err := u.awaitIdle(ctx); err == nil {
			u.Gateway.Restart(ctx)
			resume()
		}
	}
	if state.Trial == nil {
		return nil
	}
	verdict := u.watchCounted(ctx, state)
	switch {
	case ctx.Err() != nil:
		return u.Store.save(state)
	case verdict == nil:
		u.Log.Info("the new version passed its trial", "version", state.Current.Version)
		return u.Store.pass(state)
	}
	// A version that failed does not get to keep its place by being busy.
	if resume, err := u.awaitIdle(ctx); err == nil {
		defer resume()
	}
	return u.goBack(ctx, state, verdict.Error())
}

// watchCounted leaves a mark on the disk that only an orderly end takes away.
func (u *Updater) watchCounted(ctx context.Context, state State) error {
	trial := *state.Trial
	if trial.Unfinished >= maxUnfinished {
		return fmt.Errorf("the machine went down %d times during its trial without shutting down", trial.Unfinished)
	}
	trial.Unfinished++
	state.Trial = &trial
	if err := u.Store.save(state); err != nil {
		u.Log.Warn("could not note the start of the trial", "error", err)
	}
	return u.watch(ctx, state.Current.Version, trial)
}

// watch returns nil once one run of the gateway has lacked nothing for long enough.
func (u *Updater) watch(ctx context.Context, version string, trial Trial) error {
	var run string
	var healthySince time.Time
	limit := u.Timing.HealthyWithin
	for began := time.Now(); ; {
		health := u.Gateway.Health(ctx)
		lack := trial.lackIn(health, version)
		if lack == nil && (health.Run != run || healthySince.IsZero()) {
			if !healthySince.IsZero() && time.Since(began) > limit {
				return errors.New("it kept restarting")
			}
			run = health.Run
			healthySince = time.Now()
			limit = max(limit, u.Timing.StableFor) // so that a long trial can outlive a short break
		}
		switch {
		case health.Failure != "":
			return errors.New(health.Failure)
		case lack != nil && time.Since(began) > limit:
			return fmt.Errorf("after %v %w", limit, lack)
		case lack != nil:
			healthySince = time.Time{}
		case time.Since(healthySince) >= u.Timing.StableFor:
			return nil
		}
		if err := pause(ctx, lookEvery); err != nil {
			return err
		}
	}
}

func (t Trial) lackIn(health Health, version string) error {
	switch {
	case health.Run == "":
		return errors.New("it was not ready")
	case health.Version != version:
		return fmt.Errorf("the version that ran was %.64q", health.Version)
	case t.Broker && !health.Broker:
		return errors.New("it had no connection to the broker, which the old version had")
	}
	left := slices.Clone(health.Readers)
	for _, reader := range t.Readers {
		i := slices.Index(left, reader)
		if i < 0 {
			return fmt.Errorf("it lacked the reader %q, which the old version had", reader)
		}
		left = slices.Delete(left, i, i+1)
	}
	return nil
}

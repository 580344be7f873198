package firmware

import (
	"context"
	"errors"
	"fmt"
	"time"
)

// leastWait is left for a card session to end, should the survey have used up all of [Timing.IdleWait].
const leastWait = time.Minute

// errSurveying is a reason to wait, which the survey itself bounds.
var errSurveying = errors.New("the gateway has yet to find its readers or its broker")

// pending is a release that is staged, and waits for its moment.
type pending struct {
	order  order
	state  State
	next   Installed
	survey *survey
}

// switchWhenReady waits until the order is confirmed, the trial's demands are known and no card session runs.
func (u *Updater) switchWhenReady(ctx context.Context, p pending) error {
	began := time.Now()
	var blockedSince time.Time
	var logged error
	for {
		err := u.trySwitch(ctx, p)
		switch {
		case errors.Is(err, errSurveying):
		case !errors.Is(err, ErrBusy) && !errors.Is(err, errUnconfirmed) && !errors.Is(err, ErrInboxInUse):
			return err
		case blockedSince.IsZero():
			blockedSince = time.Now()
		case time.Since(began) >= u.Timing.IdleWait && time.Since(blockedSince) >= min(u.Timing.IdleWait, leastWait):
			return fmt.Errorf("%w, and there was no break in %v", err, time.Since(blockedSince).Round(time.Second))
		}
		if !errors.Is(err, logged) {
			logged = err
			u.Log.Info("waiting to switch", "version", p.next.Version, "reason", err)
		}
		if err := pause(ctx, lookEvery); err != nil {
			return err
		}
	}
}

// trySwitch keeps openers out only once nothing else is in the way.
func (u *Updater) trySwitch(ctx context.Context, p pending) error {
	if err := u.checkReady(ctx, p); err != nil {
		return err
	}
	resume, err := u.Gateway.Hold(ctx)
	if err != nil {
		return err
	}
	defer resume()
	if err := u.Gateway.CheckRestart(ctx); err != nil { // the wait may have been long
		return err
	}
	if err := u.commit(ctx, p); err != nil {
		return err
	}
	u.Log.Info("switched; the new version is on trial",
		"from", p.state.VersionOf(p.state.Current), "to", p.next.Version, "sequence", p.next.Sequence)
	u.Gateway.Restart(ctx)
	return nil
}

func (u *Updater) checkReady(ctx context.Context, p pending) error {
	complete := p.survey.look(u.Gateway.Health(ctx))
	if err := u.checkStands(ctx, p.order); err != nil {
		return err
	}
	if !complete {
		return errSurveying
	}
	return ctx.Err() // at a shutdown the gateway only seems to be down
}

// commit is the point of no return. Under the lock, a withdrawal comes wholly before or wholly after it.
func (u *Updater) commit(ctx context.Context, p pending) error {
	unlock, err := p.order.lock()
	if err != nil {
		return err
	}
	defer unlock()
	if err := u.checkReady(ctx, p); err != nil {
		return err
	}
	trial := p.survey.had.trial()
	trial.Broker = trial.Broker || p.order.fromBroker
	return u.Store.switchToStaged(p.state, p.next, trial)
}

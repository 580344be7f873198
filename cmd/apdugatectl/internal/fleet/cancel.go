package fleet

import (
	"context"
	"slices"
	"time"

	"apdugate/agent/api"
)

// cancelPatience is how long gateways that are online have to show that they have stopped.
const cancelPatience = 15 * time.Second

// Outcome is what came of taking a release back.
type Outcome int

// The outcomes.
const (
	// Stopped has no release to fetch.
	Stopped Outcome = iota
	// Unconfirmed was at work on the release, and has not said that it has stopped.
	Unconfirmed
	// TooLate has switched to the release, and may have gone back since.
	TooLate
	// Ignored was installing, in a version whose updater goes on whatever the gateway answers.
	Ignored
	// Finished was through with the release before the cancel, as most are after a rollout.
	Finished
)

// Cancellation is one gateway's outcome, with what it said last.
type Cancellation struct {
	Gateway
	Outcome Outcome
}

// Cancel takes the desired release back from each gateway, and then sees what they make of it.
// The view has to get their wishes through [View.HearWish].
func Cancel(
	ctx context.Context, view *View, devices []api.Device, withdraw func(context.Context, api.Device) error,
) ([]Cancellation, error) {
	before := map[api.Device]api.UpdateState{}
	for _, device := range devices {
		before[device] = view.Gateway(device).Update
		if err := withdraw(ctx, device); err != nil {
			return nil, err
		}
	}
	owesAnswer := func(device api.Device) bool {
		g := view.Gateway(device)
		return g.Online && g.Update.Phase.CanBeCancelled()
	}
	for began := time.Now(); time.Since(began) < cancelPatience && slices.ContainsFunc(devices, owesAnswer); {
		if err := pause(ctx, lookEvery); err != nil {
			return nil, err
		}
	}
	var all []Cancellation
	for _, device := range devices {
		g := view.Gateway(device)
		all = append(all, conclude(before[device], g))
	}
	return all, nil
}

func conclude(before api.UpdateState, g Gateway) Cancellation {
	cancelled := g.wished
	if cancelled == 0 && (before.Phase.CanBeCancelled() || before.Phase == api.UpdateOnTrial) {
		cancelled = before.Sequence // the wish was gone already
	}
	hasSwitched := func(state api.UpdateState) bool {
		if state.Phase == api.UpdateOnTrial && cancelled == 0 {
			return true
		}
		switched := []api.UpdatePhase{api.UpdateOnTrial, api.UpdateInstalled, api.UpdateRolledBack}
		return cancelled != 0 && state.Sequence == cancelled && slices.Contains(switched, state.Phase)
	}
	switch phase := g.Update.Phase; {
	case hasSwitched(before) && before.Phase != api.UpdateOnTrial:
		g.Update = before
		return Cancellation{g, Finished}
	case hasSwitched(g.Update):
		return Cancellation{g, TooLate}
	case hasSwitched(before): // without the wish, it may speak of another release
		g.Update = before
		return Cancellation{g, TooLate}
	case g.ignoresCancel:
		return Cancellation{g, Ignored}
	case phase == api.UpdateInstalling: // one that is offline may be in the restart that follows the switch
		return Cancellation{g, Unconfirmed}
	case phase.CanBeCancelled() && g.Online:
		return Cancellation{g, Unconfirmed}
	}
	return Cancellation{g, Stopped}
}

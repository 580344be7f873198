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
	// TooLate has switched to the release.
	TooLate
)

// Cancellation is one gateway's outcome, with what it said last.
type Cancellation struct {
	Gateway
	Outcome Outcome
}

// Cancel takes the desired release back from each gateway, and then sees what they make of it.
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
		all = append(all, Cancellation{g, outcomeOf(before[device], g)})
	}
	return all, nil
}

func outcomeOf(before api.UpdateState, g Gateway) Outcome {
	switch phase := g.Update.Phase; {
	case phase == api.UpdateOnTrial:
		return TooLate
	case phase == api.UpdateInstalled && before.Phase.CanBeCancelled() && before.Sequence == g.Update.Sequence:
		return TooLate
	case phase == api.UpdateInstalling: // one that is offline may be in the restart that follows the switch
		return Unconfirmed
	case phase.CanBeCancelled() && g.Online:
		return Unconfirmed
	}
	return Stopped
}

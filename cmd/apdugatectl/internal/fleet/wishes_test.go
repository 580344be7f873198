package fleet_test

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/client"
	"apdugate/cmd/apdugatectl/internal/fleet"
)

// echoingRollout hears its own writes, as from a broker.
func echoingRollout(w *world) *fleet.Rollout {
	r := &fleet.Rollout{
		View: &w.view, Sequence: 7, Devices: w.view.Devices(), WaveSize: 1, MaxFailures: 1, WaveTimeout: time.Hour,
		OnWave:     func(_ string, devices []api.Device) { w.waves = append(w.waves, fmt.Sprint(devices)) },
		OnProgress: func(api.Device, api.UpdateState) {},
	}
	r.Desire = func(ctx context.Context, device api.Device, wanted bool) error {
		r.HearWish(wishFor(device, map[bool]uint64{true: 7}[wanted]))
		return w.desire(ctx, device, wanted)
	}
	return r
}

func TestRolloutGivesWayToSomeoneElse(t *testing.T) {
	const halted = "the rollout has halted: someone else has "
	stored := wishFor("c.", 6)
	stored.Stored = true
	for name, c := range map[string]struct {
		wish client.Wish
		want string
	}{
		"the canary is cancelled":     {wishFor("a+", 0), halted + "cancelled the update of a+"},
		"a later one is cancelled":    {wishFor("c.", 0), halted + "cancelled the update of c."},
		"another release":             {wishFor("a+", 8), halted + "told a+ to run another release"},
		"the same release":            {wishFor("b?", 7), "<nil>"},
		"a wish from before it began": {stored, "<nil>"},
	} {
		synctest.Test(t, func(t *testing.T) {
			w := newWorld("a+ b? c.") // the rollout itself takes back the wish of b
			rollout := echoingRollout(w)
			time.AfterFunc(time.Second, func() { rollout.HearWish(c.wish) })
			began := time.Now()
			_, err := rollout.Run(t.Context())
			if fmt.Sprint(err) != c.want || err != nil && (len(w.desired) != 1 || time.Since(began) > 2*time.Second) {
				t.Errorf("%s: got %v after %v, and it told %v", name, err, time.Since(began), w.desired)
			}
		})
	}
}

func TestRolloutUndoesNoCancel(t *testing.T) {
	for _, isCrossed := range []bool{true, false} {
		synctest.Test(t, func(t *testing.T) {
			w := newWorld("a+ b.")
			rollout := echoingRollout(w)
			desire := rollout.Desire
			rollout.Desire = func(ctx context.Context, device api.Device, wanted bool) error {
				if isCrossed && device == "b." {
					rollout.HearWish(wishFor(device, 0))
				}
				return desire(ctx, device, wanted)
			}
			rollout.CatchUp = func(context.Context) error {
				if !isCrossed && w.desired["a+"] { // it came while the connection was lost
					rollout.HearWish(wishFor("a+", 0))
				}
				return nil
			}
			if _, err := rollout.Run(t.Context()); !errors.Is(err, fleet.ErrOverruled) || w.desired["b."] {
				t.Errorf("crossed %t: got %v, and it told %v", isCrossed, err, w.desired)
			}
		})
	}
}

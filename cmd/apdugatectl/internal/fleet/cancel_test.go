package fleet_test

import (
	"context"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/client"
	"apdugate/cmd/apdugatectl/internal/fleet"
	"apdugate/firmware"
)

// wishFor returns a cancel for the sequence number 0.
func wishFor(device api.Device, sequence uint64) client.Wish {
	if sequence == 0 {
		return client.Wish{Device: device}
	}
	manifest := fmt.Appendf(nil, `{"product": "apdugate", "version": "1", "sequence": %d,
		"programs": [{"architecture": "arm64", "size": 1, "sha256": "%064d"}]}`, sequence, 0)
	return client.Wish{Device: device, Desired: &api.Desired{Release: firmware.Release{Format: 1, Manifest: manifest}}}
}

func TestCancelSaysWhatCameOfIt(t *testing.T) {
	at := func(phase api.UpdatePhase) *api.UpdateState {
		return &api.UpdateState{Phase: phase, Sequence: 7, Cancellable: phase.CanBeCancelled()}
	}
	old := &api.UpdateState{Phase: api.UpdateInstalled, Sequence: 6}
	heedless := func(phase api.UpdatePhase) *api.UpdateState { return &api.UpdateState{Phase: phase, Sequence: 7} }
	for name, c := range map[string]struct {
		offline       bool
		wished        uint64
		before, after *api.UpdateState
		want          fleet.Outcome
	}{
		"it stops":                      {false, 7, at(api.UpdateInstalling), old, fleet.Stopped},
		"it had nothing to do":          {false, 0, at(api.UpdateInstalled), nil, fleet.Stopped},
		"it runs the one before":        {false, 8, at(api.UpdateInstalled), nil, fleet.Stopped},
		"it tries the one before":       {false, 8, at(api.UpdateOnTrial), nil, fleet.Stopped},
		"it is away":                    {true, 7, at(api.UpdateDownloading), nil, fleet.Stopped},
		"it had switched":               {false, 0, at(api.UpdateOnTrial), nil, fleet.TooLate},
		"it had installed it":           {false, 7, at(api.UpdateInstalled), nil, fleet.Finished},
		"it had rolled it back":         {false, 7, at(api.UpdateRolledBack), nil, fleet.Finished},
		"it switches just then":         {false, 7, at(api.UpdateInstalling), at(api.UpdateOnTrial), fleet.TooLate},
		"it is through just then":       {false, 0, at(api.UpdateInstalling), at(api.UpdateInstalled), fleet.TooLate},
		"it goes back just then":        {false, 7, at(api.UpdateInstalling), at(api.UpdateRolledBack), fleet.TooLate},
		"its trial ends in the wait":    {false, 0, at(api.UpdateOnTrial), at(api.UpdateInstalled), fleet.TooLate},
		"it does not answer":            {false, 7, at(api.UpdateDownloading), nil, fleet.Unconfirmed},
		"it may be in its restart":      {true, 7, at(api.UpdateInstalling), nil, fleet.Unconfirmed},
		"it only seems to stop":         {false, 7, heedless(api.UpdateInstalling), old, fleet.Ignored},
		"any version stops downloading": {false, 7, heedless(api.UpdateDownloading), old, fleet.Stopped},
	} {
		synctest.Test(t, func(t *testing.T) {
			var view fleet.View
			view.Hear(client.News{Device: "a", Status: &api.Status{Online: !c.offline}})
			view.Hear(client.News{Device: "a", Update: c.before})
			view.HearWish(wishFor("a", c.wished))
			// This one keeps the wait going.
			view.Hear(client.News{Device: "b", Status: &api.Status{Online: true}})
			view.Hear(client.News{Device: "b", Update: at(api.UpdateFailed)})
			if c.after != nil {
				time.AfterFunc(3*time.Second, func() { view.Hear(client.News{Device: "a", Update: c.after}) })
			}
			withdrawn := 0
			got, err := fleet.Cancel(t.Context(), &view, view.Devices(), func(_ context.Context, d api.Device) error {
				withdrawn++
				view.HearWish(wishFor(d, 0))
				return nil
			})
			if err != nil || withdrawn != 2 || got[0].Outcome != c.want {
				t.Errorf("%s: got %+v, %v", name, got[0], err)
			}
		})
	}
}

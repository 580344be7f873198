package fleet_test

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/client"
	"apdugate/cmd/apdugatectl/internal/fleet"
)

func TestCancelSaysWhatCameOfIt(t *testing.T) {
	wanted := func(phase api.UpdatePhase) *api.UpdateState { return &api.UpdateState{Phase: phase, Sequence: 7} }
	old := &api.UpdateState{Phase: api.UpdateInstalled, Sequence: 6}
	for name, c := range map[string]struct {
		offline       bool
		before, after *api.UpdateState
		want          fleet.Outcome
	}{
		"it stops":                 {false, wanted(api.UpdateInstalling), old, fleet.Stopped},
		"it had nothing to do":     {false, wanted(api.UpdateInstalled), nil, fleet.Stopped},
		"it is away":               {true, wanted(api.UpdateDownloading), nil, fleet.Stopped},
		"it had switched":          {false, wanted(api.UpdateOnTrial), nil, fleet.TooLate},
		"it switches just then":    {false, wanted(api.UpdateInstalling), wanted(api.UpdateOnTrial), fleet.TooLate},
		"it is through just then":  {false, wanted(api.UpdateInstalling), wanted(api.UpdateInstalled), fleet.TooLate},
		"it does not answer":       {false, wanted(api.UpdateDownloading), nil, fleet.Unconfirmed},
		"it may be in its restart": {true, wanted(api.UpdateInstalling), nil, fleet.Unconfirmed},
	} {
		synctest.Test(t, func(t *testing.T) {
			var view fleet.View
			view.Hear(client.News{Device: "a", Status: &api.Status{Online: !c.offline}})
			view.Hear(client.News{Device: "a", Update: c.before})
			withdrawn := false
			got, err := fleet.Cancel(t.Context(), &view, []api.Device{"a"}, func(context.Context, api.Device) error {
				withdrawn = true
				if c.after != nil {
					time.AfterFunc(3*time.Second, func() { view.Hear(client.News{Device: "a", Update: c.after}) })
				}
				return nil
			})
			if err != nil || !withdrawn || got[0].Outcome != c.want {
				t.Errorf("%s: got %+v, %v", name, got, err)
			}
		})
	}
}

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
)

// After a restart, a gateway speaks of its old release until it has heard of the new one again.
func TestRolloutTellsOfNoEmptyState(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var view fleet.View
		view.Hear(client.News{Device: "a", Status: &api.Status{Online: true}})
		var told []api.UpdatePhase
		rollout := fleet.Rollout{
			View: &view, Sequence: 7, Devices: view.Devices(), WaveSize: 1, WaveTimeout: time.Hour,
			Desire:     func(context.Context, api.Device, bool) error { return nil },
			OnWave:     func(string, []api.Device) {},
			OnProgress: func(_ api.Device, state api.UpdateState) { told = append(told, state.Phase) },
		}
		for i, state := range []api.UpdateState{
			{Phase: api.UpdateDownloading, Sequence: 7},
			{Phase: api.UpdateIdle},
			{Phase: api.UpdateInstalled, Sequence: 7},
		} {
			news := client.News{Device: "a", Update: &state}
			time.AfterFunc(time.Duration(i+1)*time.Second, func() { view.Hear(news) })
		}
		if _, err := rollout.Run(t.Context()); err != nil || fmt.Sprint(told) != "[downloading installed]" {
			t.Errorf("it told %q, and ended with %v", told, err)
		}
	})
}

package fleet_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/client"
	"apdugate/cmd/apdugatectl/internal/fleet"
)

// world is gateways whose names end in how they take a release: + installs it, - rolls it
// back, ? fails to download it, ~ does so once, ! says nothing, > goes offline, and . is offline.
//
// Answers fall due at the very moment at which the rollout looks, so which of them a look finds is left to chance.
type world struct {
	view    fleet.View
	desired map[api.Device]bool
	waves   []string
	mended  bool
}

func newWorld(names string) *world {
	w := &world{desired: map[api.Device]bool{}}
	for name := range strings.FieldsSeq(names) {
		w.view.Hear(client.News{Device: api.Device(name), Status: &api.Status{Online: !strings.HasSuffix(name, ".")}})
	}
	return w
}

func (w *world) desire(_ context.Context, device api.Device, wanted bool) error {
	phase := map[byte]api.UpdatePhase{'+': api.UpdateInstalled, '-': api.UpdateRolledBack, '?': api.UpdateFailed, '~': api.UpdateFailed}[device[len(device)-1]]
	if phase == api.UpdateFailed && w.mended {
		phase = api.UpdateInstalled
	}
	switch device[len(device)-1] {
	case '~':
		time.AfterFunc(90*time.Second, func() {
			w.view.Hear(client.News{Device: device, Update: &api.UpdateState{Phase: api.UpdateInstalled, Sequence: 7}})
		})
	case '>':
		w.view.Hear(client.News{Device: device, Status: &api.Status{}})
	}
	if w.desired[device] = wanted; wanted && phase != "" {
		time.AfterFunc(time.Minute, func() { w.view.Hear(client.News{Device: device, Update: &api.UpdateState{Phase: phase, Sequence: 7}}) })
	}
	return nil
}

func (w *world) run(t *testing.T, maxFailures int, canaries []api.Device, wantWaves, wantResult string, halts bool) {
	t.Helper()
	w.waves = nil
	rollout := fleet.Rollout{
		View: &w.view, Desire: w.desire, Sequence: 7, Devices: w.view.Devices(), Canaries: canaries, WaveSize: 2, MaxFailures: maxFailures, WaveTimeout: time.Hour, RetryFor: 2 * time.Minute,
		OnWave:     func(_ string, devices []api.Device) { w.waves = append(w.waves, fmt.Sprint(devices)) },
		OnProgress: func(api.Device, api.UpdateState) {},
	}
	result, err := rollout.Run(t.Context())
	if waves := strings.Join(w.waves, ""); waves != wantWaves || fmt.Sprint(result) != wantResult || errors.Is(err, fleet.ErrHalted) != halts {
		t.Fatalf("the waves are %s, and the result %v, %v", waves, result, err)
	}
	for _, device := range result.Untouched {
		if w.desired[device] {
			t.Errorf("%s was told", device)
		}
	}
}

func TestCanaryThenWavesThenThoseOffline(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld("a. b+ c+ d+ e+")
		if w.run(t, 0, nil, "[b+][c+ d+][e+]", "{[b+ c+ d+ e+] [] [a.] []}", false); !w.desired["a."] {
			t.Error("the offline gateway will not catch up")
		}
		w.run(t, 0, nil, "", "{[b+ c+ d+ e+] [] [a.] []}", false)
	})
}

func TestResultIsByNameWhoeverFinishesFirst(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		newWorld("a+ b~ c+").run(t, 0, nil, "[a+][b~ c+]", "{[a+ b~ c+] [] [] []}", false)
		newWorld("a+ b! c-").run(t, 2, nil, "[a+][b! c-]", "{[a+] [b! c-] [] []}", false)
		newWorld("a+ b> c.").run(t, 0, nil, "[a+][b>]", "{[a+] [] [b> c.] []}", false)
	})
}

func TestFailedCanaryHaltsEveryRun(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld("a- b+ c.")
		w.run(t, 5, nil, "[a-]", "{[] [a-] [] [b+ c.]}", true)
		w.run(t, 5, nil, "", "{[] [a-] [] [b+ c.]}", true)
		w.run(t, 5, []api.Device{"c."}, "", "{[] [a-] [] [b+ c.]}", true)
		w.run(t, 5, []api.Device{"b+"}, "[b+]", "{[b+] [a-] [c.] []}", false)
		newWorld("a.").run(t, 5, nil, "", "{[] [] [] [a.]}", true)
	})
}

func TestHaltAndResume(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld("a+ b? c! d+ e.")
		if w.run(t, 1, nil, "[a+][b? c!]", "{[a+] [b? c!] [] [d+ e.]}", true); w.desired["b?"] || w.desired["c!"] {
			t.Error("gateways would install a halted release later")
		}
		w.mended = true
		w.run(t, 1, nil, "[b? c!][d+]", "{[a+ b? d+] [c!] [e.] []}", false)
	})
}

func TestABadLineIsNoFailure(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld("a~ b> c+")
		if w.run(t, 0, nil, "[a~][b> c+]", "{[a~ c+] [] [b>] []}", false); !w.desired["b>"] {
			t.Error("the gateway that went offline will not catch up")
		}
		newWorld("a> b+").run(t, 0, nil, "[a>]", "{[] [] [] [a> b+]}", true)
	})
}

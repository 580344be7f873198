package updates_test

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"apdugate/agent/api"
	"apdugate/firmware"
)

// connect starts a connection to a broker that has this retained, or nothing.
func (g *gateway) connect(retained []byte) (disconnect func()) {
	connected, disconnect := context.WithCancel(g.t.Context())
	must(0, g.Listen(connected.Done(), func(hear func([]byte)) error {
		if retained != nil {
			hear(retained)
		}
		return nil
	}))
	synctest.Wait()
	return disconnect
}

// startUpdater runs it as its path unit does: for as long as there is an order.
func (g *gateway) startUpdater() (wait func()) {
	var running sync.WaitGroup
	running.Go(func() {
		for g.home.AgentInbox().IsFull() || g.home.HasLocalOrder() {
			g.runUpdater()
		}
	})
	return running.Wait
}

// waitForASession brings release 5 to where only a card session is in its way.
func (g *gateway) waitForASession() (disconnect, waitForUpdater func()) {
	g.t.Helper()
	g.busy.Store(true)
	disconnect = g.connect(wish(5, "http://works", key))
	waitForUpdater = g.startUpdater()
	g.want(5*time.Second, "5 installing", 1)
	must(os.Stat(g.home.Path("staging")))
	return disconnect, waitForUpdater
}

// wantUntouched also shows that the release can come again.
func (g *gateway) wantUntouched() {
	g.t.Helper()
	g.busy.Store(false)
	g.startUpdater()()
	requests := g.requests.Load()
	g.want(24*time.Hour, "0 idle", requests)
	left := must(filepath.Glob(g.home.Path("inbox/*")))
	left = append(left, must(filepath.Glob(g.home.Path("staging")))...)
	if state := must(g.home.Store().Load()); state.Highest != 0 || len(left) > 0 || g.held.Load() {
		g.t.Fatalf("the state is %+v, %v are left, and openers are kept out: %t", state, left, g.held.Load())
	}
	g.Desire(wish(5, "http://works", key))
	g.want(0, "5 installing", requests+1)
	g.runUpdater()
	g.want(2*time.Second, "5 installed", requests+1)
}

func TestCancelAtEveryStage(t *testing.T) {
	for stage, cancelThere := range map[string]func(*gateway){
		"downloading": func(g *gateway) {
			g.Desire(wish(5, "http://stalls", key))
			g.want(time.Second, "5 downloading", 1)
			g.Desire(nil)
		},
		"between attempts": func(g *gateway) {
			g.Desire(wish(5, "http://is-down", key))
			g.want(time.Second, "5 failed", 1)
			g.Desire(nil)
		},
		"in the inbox": func(g *gateway) {
			g.Desire(wish(5, "http://works", key))
			g.want(time.Second, "5 installing", 1)
			g.Desire(nil)
		},
		"waiting for a session": func(g *gateway) {
			_, waitForUpdater := g.waitForASession()
			g.Desire(nil)
			g.want(0, "0 idle", 1)
			g.busy.Store(false)
			waitForUpdater()
		},
		"once openers are kept out": func(g *gateway) {
			g.Desire(wish(5, "http://works", key))
			g.want(0, "5 installing", 1)
			g.onHeld = func() {
				g.Desire(nil)
				g.want(0, "0 idle", 1)
			}
			g.runUpdater()
			g.onHeld = nil
		},
		"offline": func(g *gateway) {
			disconnect, waitForUpdater := g.waitForASession()
			disconnect()
			g.want(0, "5 installing it waits for the broker", 1)
			g.busy.Store(false)
			waitForUpdater()
			g.want(time.Hour, "5 installing it waits for the broker", 1)
			g.connect(nil)
			time.Sleep(3 * time.Second)
		},
		"offline between attempts": func(g *gateway) {
			disconnect := g.connect(wish(5, "http://is-down", key))
			disconnect()
			g.want(time.Hour, "5 failed downloading", 1)
			g.connect(nil)
			time.Sleep(3 * time.Second)
		},
		"while the agent is stopped": func(g *gateway) {
			_, waitForUpdater := g.waitForASession()
			g.stopAgent()
			g.busy.Store(false)
			waitForUpdater()
			g.startAgent()
			g.connect(nil)
			time.Sleep(3 * time.Second)
		},
		"after a power cut": func(g *gateway) {
			g.stopAgent()
			g.put(g.home.AgentInbox(), 5)
			waitForUpdater := g.startUpdater()
			time.Sleep(9 * time.Minute)
			g.startAgent()
			waitForUpdater()
			g.connect(nil)
			time.Sleep(3 * time.Second)
		},
		"when the agent never comes back": func(g *gateway) {
			g.stopAgent()
			g.put(g.home.AgentInbox(), 5)
			g.runUpdater()
			if says := g.home.LastAttempt().Error; !strings.Contains(says, "no word from the broker") {
				g.t.Errorf("the updater says %q", says)
			}
			g.startAgent()
			g.connect(nil)
			time.Sleep(3 * time.Second)
		},
	} {
		t.Run(stage, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				g := start(t)
				cancelThere(g)
				g.want(0, "0 idle", g.requests.Load())
				g.wantUntouched()
			})
		})
	}
}

func (g *gateway) put(inbox firmware.Inbox, sequence uint64) {
	var desired api.Desired
	must(0, json.Unmarshal(wish(sequence, "http://works", key), &desired))
	must(0, inbox.Put(desired.Release, must(desired.Release.Unverified()).Programs[0], strings.NewReader(content)))
}

func TestCancelAtTheSwitchIsToldAsTooLate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := start(t)
		g.Desire(wish(5, "http://works", key))
		g.want(0, "5 installing", 1)
		g.onAsked = func() {
			if g.held.Load() {
				g.Desire(nil)
				g.want(time.Second, "5 installing the updater may have begun", 1)
				time.AfterFunc(time.Second, func() { g.want(0, "5 trial", 1) })
			}
		}
		g.runUpdater()
		g.want(2*time.Second, "5 installed", 1)
	})
}

func TestWishThatOutlastsAnOutageIsNotFetchedAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := start(t)
		disconnect, waitForUpdater := g.waitForASession()
		disconnect()
		waitForUpdater()
		g.stopAgent()
		g.startAgent()
		g.want(time.Hour, "0 idle", 1)
		g.busy.Store(false)
		g.connect(wish(5, "http://works", key))
		g.startUpdater()()
		g.want(2*time.Second, "5 installed", 1)
	})
}

func TestAnotherWishTakesTheWaitingOnesPlace(t *testing.T) {
	stranger := ed25519.NewKeyFromSeed(bytes.Repeat([]byte{1}, 32))
	for _, c := range []struct {
		wish    []byte
		state   string
		highest uint64
	}{
		{wish(6, "http://works", key), "6 installed", 6},
		{wish(4, "http://works", key), "4 installed", 4},
		{wish(5, "http://is-down", key), "5 installed", 5},
		{wish(6, "http://works", stranger), "6 refused", 0},
		{[]byte("junk"), "0 refused", 0},
	} {
		synctest.Test(t, func(t *testing.T) {
			g := start(t)
			_, waitForUpdater := g.waitForASession()
			g.Desire(c.wish)
			synctest.Wait()
			g.busy.Store(false)
			waitForUpdater()
			g.want(2*time.Second, c.state, 1) // they share one program
			if state := must(g.home.Store().Load()); state.Highest != c.highest || state.Previous.Slot != "" {
				t.Errorf("%s: the state is %+v", c.state, state)
			}
		})
	}
}

func TestTechniciansOrderIsNotTheFleetsToCancelOrDelay(t *testing.T) {
	for _, cancels := range []bool{true, false} {
		synctest.Test(t, func(t *testing.T) {
			g := start(t)
			_, waitForUpdater := g.waitForASession()
			g.put(g.home.LocalInbox(), 9)
			time.Sleep(time.Second)
			if cancels {
				g.Desire(nil)
			}
			time.Sleep(time.Second)
			g.busy.Store(false)
			waitForUpdater()
			if state := must(g.home.Store().Load()); state.Current.Sequence != 9 || state.Previous.Slot != "" {
				t.Errorf("the state is %+v", state)
			}
		})
	}
}

// An updater that knows no cancel may be watching the trial, and takes the next order right after it.
func TestInboxIsEmptyDuringATrial(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := start(t)
		g.Desire(wish(10, "http://works", key))
		g.want(0, "10 installing", 1)
		g.put(g.home.LocalInbox(), 9)
		g.onHeld = func() {
			time.AfterFunc(5*time.Second, func() {
				if g.want(0, "9 trial", 1); g.home.AgentInbox().IsFull() {
					t.Error("an order waits")
				}
			})
		}
		g.runUpdater()
		g.want(2*time.Second, "10 installing", g.requests.Load())
	})
}

// An agent that knows no cancel leaves its order in the inbox, and only stops saying that it installs it.
func TestUpdaterHeedsAnAgentThatTakesNothingBack(t *testing.T) {
	for state, highest := range map[api.UpdateState]uint64{
		{Phase: api.UpdateInstalling, Sequence: 5}: 5,
		{Phase: api.UpdateInstalling, Sequence: 6}: 0,
		{Phase: api.UpdateIdle}:                    0,
	} {
		synctest.Test(t, func(t *testing.T) {
			g := start(t)
			g.stopAgent()
			g.state = state
			g.put(g.home.AgentInbox(), 5)
			g.runUpdater()
			if got := must(g.home.Store().Load()).Highest; got != highest || g.home.AgentInbox().IsFull() {
				t.Errorf("with %+v it has had release %d", state, got)
			}
		})
	}
}

// The broker can repeat, change and make up any message, and name a server of its own.
func TestBrokerInstallsNoOtherProgramAndNoOlderRelease(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := start(t)
		g.Desire(wish(5, "http://works", key))
		g.want(0, "5 installing", 1)
		g.runUpdater()
		before := must(g.home.Store().Load())
		edited := func(sequence uint64, edit func(*firmware.Release)) []byte {
			var desired api.Desired
			must(0, json.Unmarshal(wish(sequence, "http://works", key), &desired))
			edit(&desired.Release)
			return must(json.Marshal(desired))
		}
		renumber := func(r *firmware.Release) {
			r.Manifest = bytes.Replace(r.Manifest, []byte(`"sequence":4`), []byte(`"sequence":7`), 1)
		}
		ownKey := ed25519.NewKeyFromSeed(bytes.Repeat([]byte{1}, 32))
		for _, c := range []struct {
			message  []byte
			state    string
			requests int32
		}{
			{wish(4, "http://works", key), "4 refused release 4 is not above 5", 1},
			{edited(4, renumber), "7 refused the release was changed", 1},
			{edited(7, func(r *firmware.Release) { r.Signatures = nil }), "7 refused the release was changed", 1},
			{wish(7, "http://works", ownKey), "7 refused the release was changed", 1},
			{wish(7, "file:///usr/bin", key), "7 refused the release's URL", 1},
			{append(bytes.Repeat([]byte(" "), 8<<20), wish(7, "http://works", key)...), "0 refused", 1},
			{wish(7, "http://lies", key), "7 failed the program is not the one that was signed", 2},
		} {
			g.Desire(c.message)
			g.want(2*time.Second, c.state, c.requests)
			if g.runUpdater(); must(g.home.Store().Load()) != before {
				t.Fatalf("%s: the state has changed", c.state)
			}
		}
	})
}

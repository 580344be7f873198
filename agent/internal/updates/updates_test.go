package updates_test

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/internal/updates"
	"apdugate/firmware"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

var (
	key     = ed25519.NewKeyFromSeed(make([]byte, 32))
	trusted = []ed25519.PublicKey{ed25519.PublicKey(key[32:])}
)

const content = "a program"

func wish(sequence uint64, url string, signer ed25519.PrivateKey) []byte {
	sum := sha256.Sum256([]byte(content))
	return must(json.Marshal(api.Desired{URL: url, Release: must(firmware.Sign(firmware.Manifest{
		Product: firmware.Product, Version: "2", Sequence: sequence,
		Programs: []firmware.Program{{Architecture: firmware.OwnArchitecture(), Size: int64(len(content)), SHA256: hex.EncodeToString(sum[:])}},
	}, signer))}))
}

// gateway is a follower, with a server for its downloads and a service for the updater.
type gateway struct {
	*updates.Follower
	t          *testing.T
	home       firmware.Home
	requests   atomic.Int32
	busy, held atomic.Bool
	stopAgent  func()
	// onAsked is called once the agent has told the updater whether a release is wanted.
	onAsked func()
	onHeld  func()

	mu    sync.Mutex
	state api.UpdateState
}

func (*gateway) CheckRestart(context.Context) error { return nil }

func (*gateway) Try(context.Context, string, string) error { return nil }

func (g *gateway) RoundTrip(request *http.Request) (*http.Response, error) {
	g.requests.Add(1)
	switch request.URL.Host {
	case "stalls":
		<-request.Context().Done()
		return nil, request.Context().Err()
	case "lies":
		return &http.Response{StatusCode: http.StatusOK, Body: io.NopCloser(strings.NewReader(strings.ToUpper(content)))}, nil
	case "works":
		return &http.Response{StatusCode: http.StatusOK, Body: io.NopCloser(bytes.NewBufferString(content))}, nil
	}
	return nil, os.ErrDeadlineExceeded
}

func (g *gateway) Hold(context.Context) (func(), error) {
	if g.busy.Load() {
		return nil, firmware.ErrBusy
	}
	g.held.Store(true)
	if g.onHeld != nil {
		g.onHeld()
	}
	return func() { g.held.Store(false) }, nil
}

func (*gateway) Restart(context.Context) {}

func (*gateway) Health(context.Context) firmware.Health {
	return firmware.Health{Broker: true, Run: "1", Version: "2", Readers: []string{"front"}}
}

func start(t *testing.T) *gateway {
	g := &gateway{t: t}
	g.home = firmware.Home{Lasting: firmware.Folder(t.TempDir()), Volatile: firmware.Folder(t.TempDir()), MayForget: true}
	must(0, os.Mkdir(string(g.home.AgentInbox().Folder), 0o700))
	must(0, os.Mkdir(string(g.home.LocalInbox().Folder), 0o700))
	must(0, g.home.Store().Adopt(firmware.Package{Version: "2"}))
	g.startAgent()
	return g
}

func (g *gateway) startAgent() {
	settings := updates.Settings{Keys: trusted, Timing: firmware.DefaultTiming, Client: &http.Client{Transport: g}}
	g.Follower = updates.New(g.home, func() updates.Settings { return settings }, func(state api.UpdateState) {
		g.mu.Lock()
		defer g.mu.Unlock()
		g.state = state
	})
	ctx, stop := context.WithCancel(g.t.Context())
	var running sync.WaitGroup
	running.Go(func() { g.Run(ctx) })
	g.stopAgent = func() {
		stop()
		running.Wait()
		g.mu.Lock()
		defer g.mu.Unlock()
		g.state = api.UpdateState{}
	}
}

func (g *gateway) runUpdater() {
	updater := firmware.Updater{
		Store: g.home.Store(), Gateway: g, IsWanted: g.isWanted, Keys: trusted,
		Architecture: firmware.OwnArchitecture(), Timing: firmware.DefaultTiming, Log: slog.New(slog.DiscardHandler),
	}
	must(0, updater.Work(g.t.Context(), g.home))
}

func (g *gateway) isWanted(_ context.Context, sequence uint64) bool {
	if g.onAsked != nil {
		defer g.onAsked()
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.state.Wants(sequence)
}

func (g *gateway) want(after time.Duration, state string, requests int32) {
	g.t.Helper()
	time.Sleep(after)
	synctest.Wait()
	g.mu.Lock()
	defer g.mu.Unlock()
	if got := fmt.Sprint(g.state.Sequence, " ", g.state.Phase, " ", g.state.Reason); !strings.HasPrefix(got, state) || g.requests.Load() != requests {
		g.t.Fatalf("got %q after %d requests; want %q after %d", got, g.requests.Load(), state, requests)
	}
	if g.state.Cancellable != g.state.Phase.CanBeCancelled() {
		g.t.Fatalf("%+v misleads about a cancel", g.state)
	}
}

func TestNothingIsFetchedForAReleaseThatWouldBeRefused(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := start(t)
		g.want(0, "0 idle", 0)
		g.Desire([]byte("junk"))
		g.want(0, "0 refused update/desired is not JSON", 0)
		g.Desire(wish(5, "http://works", ed25519.NewKeyFromSeed(bytes.Repeat([]byte{1}, 32))))
		g.want(time.Hour, "5 refused the release was changed", 0)

		g.Desire(wish(5, "http://works", key))
		g.want(0, "5 installing", 1)
		g.runUpdater()
		g.want(2*time.Second, "5 installed", 1)
		g.Desire(wish(5, "http://works", key))
		g.want(time.Hour, "5 installed", 1)
		g.Desire(wish(4, "http://works", key))
		g.want(time.Hour, "4 refused release 4 is not above 5", 1)
		g.Desire(nil)
		g.want(0, "5 installed", 1)
	})
}

func TestFailuresAreRetriedEverMoreRarely(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := start(t)
		g.Desire(wish(5, "http://is-down", key))
		g.want(31*time.Second, "5 failed downloading", 2)
		g.want(24*time.Hour, "5 failed downloading", 13)

		g.Desire(wish(5, "http://stalls", key))
		g.want(time.Second, "5 downloading", 14)
		g.Desire(wish(5, "http://stalls", key)) // as after a reconnection
		g.want(time.Second, "5 downloading", 14)
		g.Desire(wish(6, "http://works", key))
		g.want(0, "6 installing", 15)
		g.want(32*time.Minute, "6 failed the updater does not take", 15)

		g.busy.Store(true)
		g.runUpdater()
		g.Reconsider()
		g.want(0, "6 failed the updater refused: a card session is running", 15)
		g.busy.Store(false)
		g.want(20*time.Minute, "6 installing", 16)
		g.runUpdater()
		g.want(2*time.Second, "6 installed", 16)
	})
}

package agent_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/control"
	"apdugate/drivers"
	"apdugate/drivers/pn532"
	"apdugate/scenario"
)

func (g *gateway) dialLocally() *control.Conn {
	if runtime.GOOS != "linux" {
		g.t.Skip("peer credentials are for Linux")
	}
	conn := must(control.Dial(g.t.Context(), g.socket))
	g.t.Cleanup(conn.Close)
	return conn
}

func TestRawSessionLocksAndExpires(t *testing.T) {
	g := start(t, "[cards]", "[maintenance]\nenabled = true\nidle_timeout = '1h'\n[cards]")
	conn := g.dialLocally()
	must(conn.Do(t.Context(), control.Request{Op: control.OpenCard}))
	g.call("practice", signed(g.signer, content("", 0)), 4093)

	must(0, g.agent.Reload(g.configure("[cards]", "[maintenance]\nenabled = true\nidle_timeout = '1s'\n[cards]")))
	must(conn.Do(t.Context(), control.Request{Op: control.Transmit, Command: readGDO}))
	if _, err := conn.Next(t.Context()); !errors.Is(err, scenario.CodeTooLate) {
		t.Errorf("got %v", err)
	}
	g.event(api.MaintenanceEnded)
	g.wantCardLog(nil, readGDO, nil)

	must(0, g.agent.Reload(g.configure("[cards]", "[maintenance]\nenabled = true\n[cards]")))
	conn = g.dialLocally()
	must(conn.Do(t.Context(), control.Request{Op: control.OpenCard}))
	must(0, g.agent.Reload(g.configure()))
	if _, err := conn.Next(t.Context()); !errors.Is(err, control.CodeMaintenanceOff) {
		t.Errorf("got %v", err)
	}
	g.event(api.MaintenanceEnded)
	g.wantFree()
}

func TestUnlockStopsARunningScenario(t *testing.T) {
	g := start(t, "[cards]", "[maintenance]\nenabled = true\n[cards]")
	running := make(chan struct{})
	begun := sync.OnceFunc(func() { close(running) })
	g.locked(func() {
		g.special = func(context.Context, []byte) []byte {
			begun()
			time.Sleep(10 * time.Millisecond)
			return []byte{0x90, 0x00}
		}
	})
	request := signed(g.signer, content(g.open(), 1, slices.Repeat([]scenario.Element{specialCommand}, 4000)...))
	request.ID = "long"
	conn := g.dialLocally()
	g.publish("practice", must(json.Marshal(request)))
	<-running
	if lock := must(conn.Do(t.Context(), control.Request{Op: control.Unlock})).Lock; lock.Client != "practice" || !lock.Running {
		t.Errorf("got %+v", lock)
	}
	if reply := g.reply("practice", 4044); reply.InDoubt || len(statusWords(reply)) != len(g.card.TakeCommands()) || !strings.Contains(reply.Message, "technician") {
		t.Errorf("got %q", reply.Message)
	}
	g.wantFree()
}

func TestLights(t *testing.T) {
	g := start(t)
	await := func(want string) {
		t.Helper()
		for began := time.Now(); ; time.Sleep(time.Millisecond) {
			if got := fmt.Sprint(g.pins[0].Read(), g.pins[1].Read(), g.pins[2].Read()); got == want {
				return
			} else if time.Since(began) > 30*time.Second {
				t.Fatalf("ready, busy and fault are %s, want %s", got, want)
			}
		}
	}
	await("High Low Low")
	g.open()
	await("High High Low")
	must(g.dialLocally().Do(t.Context(), control.Request{Op: control.Identify, Blink: true}))
	await("High High High")
	await("Low Low Low")
	await("High High High")
	g.stop()
	await("Low Low Low")
	g.more = []drivers.Driver{must(pn532.New(pn532.Config{Name: "unplugged", Bus: pn532.UART, Port: filepath.Join(g.dir, "tty")}))}
	g.run()
	await("High Low High")
}

func TestMetrics(t *testing.T) {
	g := start(t, "[cards]", "[metrics]\nenabled = true\nlisten = '127.0.0.1:0'\n[cards]")
	g.open()
	g.call("practice", signed(g.signer, content("other", 1)), 4286) // the card takes it once the opener is counted
	g.call("stranger", api.Request{Op: api.GetCards}, 4021)
	g.call("stranger", api.Request{Op: api.GetCards}, 4021)
	g.call("practice", api.Request{Op: api.GetCards}, 0) // a call is counted after its reply
	var address string
	g.locked(func() { address = regexp.MustCompile(`address=(\S+)`).FindStringSubmatch(g.public.String())[1] })
	request := must(http.NewRequestWithContext(t.Context(), http.MethodGet, "http://"+address+"/metrics", nil))
	request.Close = true
	response, err := http.DefaultClient.Do(request)
	must(0, err)
	defer response.Body.Close()
	page := string(must(io.ReadAll(response.Body)))
	for _, want := range []string{`apdugate_calls_total{op="GetCards",code="4021"} 2`, `apdugate_calls_total{op="SecureSendAPDU",code="0"} 1`, "apdugate_locked_cards 1", "apdugate_readers 2", "apdugate_broker_connected 1"} {
		if !strings.Contains(page, want) || strings.Contains(page, "stranger") {
			t.Fatalf("want %s, and no client's name, in:\n%s", want, page)
		}
	}
}

func TestWatchingGivesTheCardBack(t *testing.T) {
	g := start(t, "[cards]", "[maintenance]\nenabled = true\nidle_timeout = '1h'\n[cards]")
	conn := g.dialLocally()
	must(conn.Do(t.Context(), control.Request{Op: control.OpenCard}))
	conn.Send(control.Request{Op: control.Watch})
	g.event(api.MaintenanceEnded)
	g.call("practice", signed(g.signer, content("", 0)), 0)
}

package update

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"apdugate/agent/api"
	"apdugate/agent/control"
	"apdugate/cmd/apdugate/internal/fakeagent"
	"apdugate/firmware"
	"apdugate/scenario"
)

func must[T any](value T, err error) T {
	check(err)
	return value
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

// wantError takes an empty part for no error.
func wantError(t *testing.T, err error, part string) {
	t.Helper()
	if (err == nil) != (part == "") || !strings.Contains(fmt.Sprint(err), part) {
		t.Errorf("got %v, want %q", err, part)
	}
}

func gatewayAt(agent fakeagent.Agent) *gateway {
	silent := func(context.Context, ...string) (string, error) { return "", nil }
	return &gateway{configFile: agent.ConfigFile, socket: agent.Socket, systemctl: silent}
}

func answering(t *testing.T, response control.Response) *gateway {
	return gatewayAt(fakeagent.Start(t, fakeagent.Always(response)))
}

func TestFailureIsWhatSystemdSawSinceTheRestart(t *testing.T) {
	var unit string
	g := &gateway{systemctl: func(context.Context, ...string) (string, error) { return unit, nil }}
	look := func(result string, restarts int, want string) {
		t.Helper()
		unit = fmt.Sprintf("Result=%s\nNRestarts=%d\nExecMainStatus=6\n", result, restarts)
		if got := g.failure(t.Context()); got != want {
			t.Errorf("%q: got %q", unit, got)
		}
	}
	look("success", 3, "")
	look("success", 4, "it stopped, and systemd had to start it again")
	look("success", 4, "")
	g.Restart(t.Context())
	look("success", 9, "")
	look("exit-code", 9, "it exited with status 6")
	look("core-dump", 10, "it was killed by signal 6")
	look("watchdog", 10, "it hung, and the watchdog ended it")
}

func TestHealthNamesWorkingReadersWithoutTheirNumbers(t *testing.T) {
	status := &control.Status{BootID: "run", Version: "2", Broker: control.Broker{Connected: true}, Readers: []control.Reader{
		{Name: "uTrust 01 0A"}, {Name: "Cherry 00 00", Fault: "stuck"}, {Name: "front"},
	}}
	got := answering(t, control.Response{Status: status}).Health(t.Context())
	if got.Run != "run" || got.Version != "2" || !got.Broker || !slices.Equal(got.Readers, []string{"uTrust", "front"}) {
		t.Errorf("got %+v", got)
	}
	if got := gatewayAt(fakeagent.Stopped(t)).Health(t.Context()); got.Run != "" {
		t.Errorf("without an agent: got %+v", got)
	}
}

func TestAnAgentThatIsOfflineWantsNoRelease(t *testing.T) {
	for _, online := range []bool{true, false} {
		status := &control.Status{Broker: control.Broker{Connected: online}, Update: &api.UpdateState{Sequence: 7, Phase: api.UpdateDownloading}}
		if got := answering(t, control.Response{Status: status}).isWanted(t.Context(), 7); got != online {
			t.Errorf("online %t: got %t", online, got)
		}
	}
}

func TestOnlyASessionKeepsAHoldOff(t *testing.T) {
	if _, err := answering(t, control.Response{Code: scenario.CodeLocked}).Hold(t.Context()); !errors.Is(err, firmware.ErrBusy) {
		t.Errorf("got %v", err)
	}
	must(answering(t, control.Response{}).Hold(t.Context()))()
	must(gatewayAt(fakeagent.Stopped(t)).Hold(t.Context()))()
}

func TestCheckRestartAsksTheFileAndTheAgent(t *testing.T) {
	refusing := answering(t, control.Response{Code: 9000, Message: "ca.pem: permission denied"})
	wantError(t, refusing.CheckRestart(t.Context()), "no version would start with this configuration: ca.pem: permission denied")
	stopped := gatewayAt(fakeagent.Stopped(t))
	wantError(t, stopped.CheckRestart(t.Context()), "")
	simulated := append(must(os.ReadFile(stopped.configFile)), `reader = [{driver = "sim", name = "s"}]`...)
	check(os.WriteFile(stopped.configFile, simulated, 0o600))
	wantError(t, stopped.CheckRestart(t.Context()), "contains no simulator")
}

func TestTryRunsTheNewProgram(t *testing.T) {
	g := &gateway{home: firmware.Home{Lasting: firmware.Folder(t.TempDir())}}
	for script, want := range map[string]string{
		`echo '{"version":"2"}'`:                   "",
		`echo '{"version":"3"}'`:                   `is version "3", and was signed as 2`,
		`echo nonsense`:                            "does not run here",
		`echo '{"version":"2"}'; exit 1`:           "does not run here",
		`echo '{"version":"2"}'; [ $1 != update ]`: "updater does not work",
	} {
		check(os.WriteFile(g.home.Path("new"), []byte("#!/bin/sh\n"+script), 0o700)) //nolint:gosec // it has to run
		wantError(t, g.Try(t.Context(), "new", "2"), want)
	}
}

package agentctl

import (
	"context"
	"errors"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"apdugate/agent/control"
	"apdugate/cmd/apdugate/internal/fakeagent"
	"apdugate/cmd/internal/cli"
	"apdugate/drivers/seacl"
	"apdugate/scenario"
)

func clientOf(t *testing.T, handle fakeagent.Handler) Client {
	return Client{ConfigFile: fakeagent.Start(t, handle).ConfigFile}
}

func TestRefusalsLoseTheirCodeAndGainAHint(t *testing.T) {
	for code, hint := range map[scenario.Code]string{
		scenario.CodeNotAdmitted:   "run it with sudo",
		scenario.CodeLocked:        "shows who holds it",
		control.CodeMaintenanceOff: "config.toml, and run: sudo apdugate reload",
	} {
		_, err := clientOf(t, fakeagent.Always(control.Response{Code: code, Message: "no"})).Status(t.Context())
		if err == nil || err.Error() != "no" || !strings.Contains(cli.HintOf(err), hint) {
			t.Errorf("%d: got %v, with the hint %q", code, err, cli.HintOf(err))
		}
	}
}

func TestAMissingAgentIsBlamedOnABrokenConfigurationFirst(t *testing.T) {
	client := Client{ConfigFile: fakeagent.Stopped(t).ConfigFile}
	err := client.Watch(t.Context(), nil, nil)
	if !errors.Is(err, control.ErrNotRunning) || !strings.Contains(cli.HintOf(err), "doctor") {
		t.Errorf("got %v", err)
	}
	client.ConfigFile += ".missing"
	if err := client.explain(control.ErrNotRunning); !cli.IsUsage(err) || !strings.Contains(err.Error(), ".missing") {
		t.Errorf("got %v", err)
	}
}

func TestWatchGoesOnAcrossARestartAndStopsAtOnce(t *testing.T) {
	client := clientOf(t, func(control.Request) ([]control.Response, bool) {
		return []control.Response{{}, {Notice: &control.Notice{Text: "one"}}, {Notice: &control.Notice{Text: "two"}}}, true
	})
	want := []string{"started", "one", "two", "it has gone; waiting for it", "it is back", "one"}
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	var got []string
	err := client.Watch(ctx, func() { got = append(got, "started") }, func(notice control.Notice) {
		got = append(got, notice.Text)
		if len(got) == len(want) {
			stop()
		}
	})
	if err != nil || !slices.Equal(got, want) {
		t.Errorf("got %q, %v", got, err)
	}
}

// lend borrows a reader from an agent that sends these responses after the loan, and serves a tool with it.
func lend(t *testing.T, unasked []control.Response, useTool func(*seacl.Peer)) (string, error) {
	client := clientOf(t, func(request control.Request) ([]control.Response, bool) {
		if request.Op == control.Lab {
			echo := seacl.NewResponse("9000", nil)
			return []control.Response{{Lab: &echo}}, false
		}
		loan := &control.Loan{Reader: request.Reader, Contactless: request.Contactless}
		return append([]control.Response{{Loan: loan}}, unasked...), false
	})
	conn, err := client.Dial(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	loan, err := conn.Borrow(t.Context(), "front", true, time.Minute)
	if err != nil {
		t.Fatal(err)
	}
	ours, theirs := net.Pipe()
	done := make(chan struct{})
	defer func() { <-done }()
	go func() {
		defer close(done)
		if peer, err := seacl.Accept(t.Context(), theirs); err == nil {
			useTool(peer)
		}
	}()
	return loan.Serve(t.Context(), ours)
}

func TestALoanPassesRequestsOnUntilTheToolLeaves(t *testing.T) {
	var name, answer string
	reason, err := lend(t, nil, func(tool *seacl.Peer) {
		defer tool.Close()
		name = tool.Name
		answer, _ = tool.Do(t.Context(), seacl.Transmit, []byte{0, 0xB0, 0, 0}, time.Minute)
	})
	if err != nil || reason != "the tool has disconnected" || name != seacl.ContactlessPrefix+"front" || answer != "9000" {
		t.Errorf("got %q and %v; the tool saw %q and %q", reason, err, name, answer)
	}
}

func TestALoanThatRunsOutIsNoFailure(t *testing.T) {
	reason, err := lend(t, []control.Response{{Code: scenario.CodeTooLate, Message: "the time is over"}}, func(*seacl.Peer) {})
	if err != nil || reason != "the time is over" {
		t.Errorf("got %q, %v", reason, err)
	}
}

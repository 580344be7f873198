package client_test

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/google/uuid"

	"apdugate/agent/api"
	"apdugate/agent/client"
	"apdugate/agent/internal/link"
	"apdugate/agent/sandbox"
	"apdugate/drivers/sim"
	"apdugate/scenario"
)

func must[T any](value T, err error) T {
	check(err)
	return value
}

var (
	target  = client.Target{Device: sandbox.Device}
	readGDO = scenario.Scenario7816{scenario.Command{0x00, 0xB0, 0x82, 0x00, 0x00}}
)

func startBox(t *testing.T, options sandbox.Options) (*sandbox.Sandbox, *client.Client) {
	box := must(sandbox.Start(t.Context(), options))
	t.Cleanup(box.Close)
	return box, must(box.Dial(t.Context(), sandbox.Client))
}

func wantIs(t *testing.T, err error, want ...error) {
	t.Helper()
	for _, target := range want {
		if !errors.Is(err, target) {
			t.Fatalf("got %v, want %v", err, target)
		}
	}
	if errors.Is(err, client.ErrInDoubt) && !slices.Contains(want, client.ErrInDoubt) {
		t.Fatalf("%v should not be in doubt", err)
	}
}

func errOf[T any](_ T, err error) error { return err }

func TestSessionsInBothProfiles(t *testing.T) {
	box, c := startBox(t, sandbox.Options{})
	ctx := t.Context()
	for _, open := range []func() (*client.Session, error){
		func() (*client.Session, error) { return c.Open(ctx, target, box.Signer, client.SessionOptions{}) },
		func() (*client.Session, error) { return c.Start(ctx, target, box.Signer, client.SessionOptions{}) },
	} {
		session := must(open())
		wantIs(t, errOf(session.Run(ctx, scenario.Scenario7816{scenario.Command{0, 0xFF, 0, 0}})), scenario.CodeUnexpectedStatus)
		wantIs(t, errOf(session.Run(ctx, scenario.Scenario7816{scenario.Command{0}})), scenario.CodeInvalidContent)
		must(session.Run(ctx, nil))
		must(session.Run(ctx, readGDO))
		if cards := must(c.Cards(ctx, target)); !cards[0].Locked || cards[0].Handle != session.CardHandle() {
			t.Errorf("in the session: %+v", cards)
		}
		check(session.Close(ctx))
		check(session.Close(ctx))
		wantIs(t, errOf(session.Run(ctx, readGDO)), client.ErrSessionOver)
		if must(c.Cards(ctx, target))[0].Locked {
			t.Error("Close left the card locked")
		}
	}
	if status := must(c.Status(ctx, sandbox.Device)); !status.Online {
		t.Errorf("got %+v", status)
	}
	c.Close()
	wantIs(t, errOf(c.Cards(ctx, target)), client.ErrClosed)
}

func TestOpenGetsPastAPending4287(t *testing.T) {
	timeouts := make(chan bool, 2)
	box, c := startBox(t, sandbox.Options{OnEvent: func(event api.Event) {
		if event.Topic == api.ScenarioTimeout {
			timeouts <- *event.Parameters.Value
		}
	}})
	must(c.Open(t.Context(), target, box.Signer, client.SessionOptions{TimeSpan: time.Millisecond}))
	<-timeouts
	must(must(c.Open(t.Context(), target, box.Signer, client.SessionOptions{})).Finish(t.Context(), readGDO))
	if <-timeouts {
		t.Error("the gateway did not report the late call")
	}
}

func TestCloseFreesTheCardAfterAnAbandonedScenario(t *testing.T) {
	ctx, abandon := context.WithCancel(t.Context())
	defer abandon()
	release := make(chan struct{})
	box, c := startBox(t, sandbox.Options{Card: sim.Func(func(_ context.Context, command []byte) []byte {
		if slices.Equal(command, readGDO[0].(scenario.Command)) {
			abandon()
			<-release
		}
		return []byte{0x90, 0x00}
	})})
	session := must(c.Open(ctx, target, box.Signer, client.SessionOptions{}))
	wantIs(t, errOf(session.Run(ctx, readGDO)), client.ErrNoReply, client.ErrInDoubt, context.Canceled)
	close(release)
	wantIs(t, errOf(session.Run(t.Context(), readGDO)), client.ErrSessionOver)
	check(session.Close(t.Context()))
	if must(c.Cards(t.Context(), target))[0].Locked {
		t.Error("the card is still locked")
	}
}

// scripted is a gateway that gives these replies in turn. An empty one is lost.
func scripted(t *testing.T, box *sandbox.Sandbox, replies ...api.Reply) (client.Target, <-chan []byte) {
	const device = api.Device("scripted")
	requests, seen := make(chan []byte, 16), make(chan []byte, 16)
	conn := must(link.DialAny(t.Context(), link.Options{
		Brokers: must(link.ParseBrokers([]string{box.Broker}, false)), ClientID: "scripted", Filter: device.Request(sandbox.Client),
		Receive: func(m link.Message) { requests <- m.Payload },
	}))
	t.Cleanup(conn.Close)
	go func() {
		var answered []byte
		for _, reply := range replies {
			payload := <-requests
			for bytes.Equal(payload, answered) { // on a slow machine, a copy may cross its reply
				payload = <-requests
			}
			seen <- payload
			if reply.Status != "" {
				answered = payload
				var request api.Request
				check(json.Unmarshal(payload, &request))
				reply.ID = request.ID
				_ = conn.Publish(t.Context(), link.Message{Topic: device.Reply(sandbox.Client), Payload: must(json.Marshal(reply))})
			}
		}
	}()
	return client.Target{Device: device}, seen
}

func TestRetries(t *testing.T) {
	opened := api.Reply{Status: api.OK, SessionID: uuid.NewString(), BootID: "first"}
	refusal := func(code scenario.Code, bootID string) api.Reply {
		return api.Reply{Status: api.Error, Code: code, BootID: bootID}
	}
	for name, c := range map[string]struct {
		first, second api.Reply
		sameBytes     bool
		want          []error
	}{
		"lost reply":              {api.Reply{}, opened, true, []error{nil}},
		"busy":                    {refusal(9001, "first"), opened, false, []error{nil}},
		"lost refusal":            {api.Reply{}, refusal(1032, "first"), true, []error{scenario.CodeOCSPUnreachable}},
		"restart before the copy": {api.Reply{}, refusal(4101, "second"), true, []error{scenario.CodeUnknownHandle, client.ErrInDoubt}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			box, producer := startBox(t, sandbox.Options{})
			target, seen := scripted(t, box, opened, c.first, c.second)
			session := must(producer.Open(t.Context(), target, box.Signer, client.SessionOptions{}))
			wantIs(t, errOf(session.Run(t.Context(), readGDO)), c.want...)
			<-seen
			if first, second := <-seen, <-seen; bytes.Equal(first, second) != c.sameBytes {
				t.Errorf("sent %.60s and then %.60s", first, second)
			}
		})
	}
}

package client

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/internal/repeats"
	"apdugate/scenario"
	"apdugate/scenario/envelope"
)

const (
	busyTries = 4
	busyPause = 250 * time.Millisecond
)

// ErrInDoubt is wrapped by errors after which the card may have run commands
// that no response shows. Do not repeat them blindly in a new session.
var ErrInDoubt = errors.New("the card may have run commands that are not accounted for")

// ErrNoReply reports that the gateway did not answer in time.
var ErrNoReply = errors.New("no reply")

// Do sends one request and waits for its reply. It fills in an empty ID.
// If the reply is a warning or an error, it comes with a [*scenario.Error].
func (c *Client) Do(ctx context.Context, device api.Device, request api.Request) (api.Reply, error) {
	commands := func() bool { return mayHoldCommands(request) }
	return c.do(ctx, device, request, stakes{commands: commands, bootID: c.boots.of(device)})
}

// mayHoldCommands is false only where it is sure, as of an opener.
func mayHoldCommands(request api.Request) bool {
	if request.Op != api.SecureSendAPDU {
		return false
	}
	signed, beside, err := request.Signed()
	if err != nil {
		return true
	}
	e, err := envelope.Parse(signed, beside)
	if err != nil {
		return true
	}
	content, err := e.Scenario()
	return err != nil || len(content.Elements) > 0
}

// stakes is what decides whether a missing reply leaves the card's state in doubt.
type stakes struct {
	commands func() bool // whether the request may hold commands
	bootID   string      // the gateway's, as last seen
}

func (s stakes) inDoubt(reply api.Reply, sent int, took time.Duration) bool {
	// After a restart, or a minute after its reply, the gateway no longer knows whether an earlier copy ran.
	forgotten := reply.BootID != s.bootID || took > repeats.Window
	copyRefused := reply.Status == api.Error && reply.SessionID == "" && sent > 1 && forgotten
	unanswered := reply.Status == "" && sent > 0
	return reply.InDoubt || (unanswered || copyRefused) && s.commands()
}

func (c *Client) do(ctx context.Context, device api.Device, request api.Request, at stakes) (api.Reply, error) {
	if err := api.CheckName(string(device)); err != nil {
		return api.Reply{}, fmt.Errorf("device: %w", err)
	}
	ctx, cancel := c.withReplyTimeout(ctx)
	defer cancel()
	ownID := request.ID == ""
	for try := 1; ; try++ {
		if ownID {
			request.ID = rand.Text()
		}
		began := time.Now()
		reply, sent, err := c.exchange(ctx, device, request)
		c.boots.note(device, reply.BootID)
		if err == nil && reply.Status != api.OK {
			err = &scenario.Error{Code: reply.Code, Message: reply.Message}
		}
		if err != nil && at.inDoubt(reply, sent, time.Since(began)) {
			return reply, fmt.Errorf("%w; %w", err, ErrInDoubt)
		}
		if reply.Code != scenario.CodeBusy || !ownID || try == busyTries {
			return reply, err
		}
		select {
		case <-time.After(busyPause << (try - 1)):
		case <-ctx.Done():
			return reply, err
		}
	}
}

package client

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/internal/link"
	"apdugate/agent/internal/repeats"
	"apdugate/scenario"
)

const (
	firstResend = time.Second
	lastResend  = 8 * time.Second
	// resendWindow ends well before a gateway forgets the request.
	resendWindow = repeats.Window - 10*time.Second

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
	return c.do(ctx, device, request, stakes{commands: request.Op == api.SecureSendAPDU})
}

// stakes is what decides whether a missing reply leaves the card's state in doubt.
type stakes struct {
	commands bool   // the request may hold commands
	bootID   string // the gateway's, as last seen
}

func (s stakes) inDoubt(reply api.Reply, sent int) bool {
	// After a restart the gateway no longer knows whether an earlier copy ran.
	refusedAfterRestart := reply.Status == api.Error && reply.SessionID == "" && sent > 1 && reply.BootID != s.bootID
	return reply.InDoubt || s.commands && (reply.Status == "" && sent > 0 || refusedAfterRestart)
}

func (c *Client) do(ctx context.Context, device api.Device, request api.Request, at stakes) (api.Reply, error) {
	if err := api.CheckName(string(device)); err != nil {
		return api.Reply{}, fmt.Errorf("device: %w", err)
	}
	ctx, cancel := context.WithTimeout(ctx, c.timeout)
	defer cancel()
	ownID := request.ID == ""
	for try := 1; ; try++ {
		if ownID {
			request.ID = rand.Text()
		}
		reply, sent, err := c.exchange(ctx, device, request)
		if err == nil && reply.Status != api.OK {
			err = &scenario.Error{Code: reply.Code, Message: reply.Message}
		}
		if err != nil && at.inDoubt(reply, sent) {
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

// exchange publishes the same bytes until a reply comes, and says how often they may have gone out.
func (c *Client) exchange(ctx context.Context, device api.Device, request api.Request) (reply api.Reply, sent int, err error) {
	payload, err := json.Marshal(request)
	if err != nil {
		return reply, 0, err
	}
	if len(payload) > api.MaxRequestSize {
		return reply, 0, scenario.Errorf(scenario.CodeMalformed, "the request has %d bytes; the limit is %d MiB", len(payload), api.MaxRequestSize>>20)
	}
	replies, forget, err := c.expect(replyKey{device, request.ID})
	if err != nil {
		return reply, 0, err
	}
	defer forget()

	var firstSent time.Time
	for pause := firstResend; ; pause = min(2*pause, lastResend) {
		conn, reconnected := c.current()
		if ctx.Err() == nil && conn.Err() == nil && (sent == 0 || time.Since(firstSent) < resendWindow) {
			if sent++; sent == 1 {
				firstSent = time.Now()
			}
			_ = conn.Publish(ctx, link.Message{Topic: device.Request(c.name), Payload: payload}) // only the reply counts
		}
		select {
		case reply = <-replies:
			return reply, sent, nil
		case <-time.After(pause):
		case <-reconnected:
		case <-c.open.Done():
			return reply, sent, ErrClosed
		case <-ctx.Done():
			if lost := conn.Err(); lost != nil {
				return reply, sent, fmt.Errorf("%w from %s: %w: %w", ErrNoReply, device, lost, ctx.Err())
			}
			return reply, sent, fmt.Errorf("%w from %s: %w", ErrNoReply, device, ctx.Err())
		}
	}
}

func (c *Client) expect(key replyKey) (replies chan api.Reply, forget func(), err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.waiting[key] != nil {
		return nil, nil, fmt.Errorf("a request with the id %q is under way", key.id)
	}
	replies = make(chan api.Reply, 1)
	c.waiting[key] = replies
	return replies, func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		delete(c.waiting, key)
	}, nil
}

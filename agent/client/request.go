package client

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/internal/repeats"
	"apdugate/agent/receipt"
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

var errReceiptNeedsSealing = errors.New("a receipt needs sealing, and so the gateway's CA")

// Do sends one request and waits for its reply. It fills in an empty ID.
// If the reply is a warning or an error, it comes with a [*scenario.Error].
func (c *Client) Do(ctx context.Context, device api.Device, request api.Request) (api.Reply, error) {
	got, err := c.do(ctx, device, request, c.stakesOf(device, request))
	return got.reply, err
}

// DoWithReceipt is [Client.Do] for a client that seals. The receipt is empty unless a sealed reply came.
// It holds the whole request, with any CAN.
func (c *Client) DoWithReceipt(
	ctx context.Context, device api.Device, request api.Request,
) (api.Reply, receipt.Receipt, error) {
	if c.sealer == nil {
		return api.Reply{}, receipt.Receipt{}, errReceiptNeedsSealing
	}
	got, err := c.do(ctx, device, request, c.stakesOf(device, request))
	if got.proof.Reply == "" {
		return got.reply, receipt.Receipt{}, err
	}
	return got.reply, receipt.Receipt{Exchanges: []receipt.Exchange{got.proof}}, err
}

func (c *Client) stakesOf(device api.Device, request api.Request) stakes {
	commands := func() bool { return mayHoldCommands(request) }
	return stakes{commands: commands, bootID: c.boots.of(device)}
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

func (s stakes) inDoubt(got outcome, took time.Duration) bool {
	reply := got.reply
	// After a restart, or a minute after its reply, the gateway no longer knows whether an earlier copy ran.
	forgotten := reply.BootID != s.bootID || took > repeats.Window || got.resealed
	copyRefused := reply.Status == api.Error && reply.SessionID == "" && got.sent > 1 && forgotten
	unanswered := reply.Status == "" && got.sent > 0
	return reply.InDoubt || (unanswered || copyRefused) && s.commands()
}

func (c *Client) do(ctx context.Context, device api.Device, request api.Request, at stakes) (answer, error) {
	if err := api.CheckName(string(device)); err != nil {
		return answer{}, fmt.Errorf("device: %w", err)
	}
	ctx, cancel := c.withReplyTimeout(ctx)
	defer cancel()
	ownID := request.ID == ""
	for try := 1; ; try++ {
		if ownID {
			request.ID = rand.Text()
		}
		began := time.Now()
		got, err := c.exchange(ctx, device, request, ownID)
		reply := got.reply
		c.boots.note(device, reply.BootID)
		if err == nil && reply.Status != api.OK {
			err = &scenario.Error{Code: reply.Code, Message: reply.Message}
		}
		if err != nil && at.inDoubt(got, time.Since(began)) {
			return got.answer, fmt.Errorf("%w; %w", err, ErrInDoubt)
		}
		if reply.Code != scenario.CodeBusy || !ownID || try == busyTries {
			return got.answer, err
		}
		select {
		case <-time.After(busyPause << (try - 1)):
		case <-ctx.Done():
			return got.answer, err
		}
	}
}

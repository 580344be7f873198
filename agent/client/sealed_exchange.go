package client

import (
	"context"
	"encoding/json"
	"errors"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/internal/seal"
)

const (
	// maxKeys is how many keys one request is sealed to: the one known, and those after a restart or two.
	maxKeys = 3
	// maxHints is how often the same bytes may be refused plainly. The pauses between them leave time
	// for a new status, and for a true reply behind a forged refusal.
	maxHints = 3
)

var errKeyReplaced = errors.New("the gateway has another sealing key")

// sealedExchange is one request, signed once and encrypted for each key that the gateway offers meanwhile.
type sealedExchange struct {
	client *Client
	device api.Device
	signed string
	// replies gets only what the gateway has signed for this very request.
	replies chan answer

	key      seal.PublicKey
	hints    int
	lastHint string
}

func (c *Client) exchangeSealed(
	ctx context.Context, device api.Device, request api.Request, hasFreshID bool,
) (_ outcome, err error) {
	sealed := seal.Request{Request: request}
	sealed.Device = device
	sealed.ReplyKey = c.sealer.replyKey.Public()
	if !hasFreshID {
		var end func(answered bool)
		sealed.Nonce, end = c.sealer.nonces.take(replyKey{device: device, id: request.ID})
		defer func() { end(err == nil) }()
	}
	payload, err := json.Marshal(sealed)
	if err != nil {
		return outcome{}, err
	}
	if err := checkSize(payload); err != nil {
		return outcome{}, err
	}
	payload = seal.Pad(payload)
	x := &sealedExchange{client: c, device: device}
	if x.signed, err = c.sealer.identity.Sign(seal.TypeRequest, payload); err != nil {
		return outcome{}, err
	}
	if x.key, err = c.keyOf(ctx, device); err != nil {
		return outcome{}, err
	}
	replies, forget, err := c.expect(replyKey{device: device, id: seal.Digest(payload)}, request.ID)
	if err != nil {
		return outcome{}, err
	}
	defer forget()
	x.replies = replies
	return x.run(ctx)
}

func (x *sealedExchange) run(ctx context.Context) (outcome, error) {
	sent := 0
	for keys := 1; ; keys++ {
		result, err := x.sendUnderKey(ctx)
		sent += result.sent
		result.sent = sent
		result.resealed = keys > 1
		if err == nil {
			result.proof.Request = x.signed
			return result, nil
		}
		if !errors.Is(err, errKeyReplaced) {
			x.client.sealer.forget(x.device) // the status may tell the next call what is wrong
			return result, err
		}
		if keys == maxKeys {
			return result, plainRefusal(x.device, x.lastHint)
		}
	}
}

func (x *sealedExchange) sendUnderKey(ctx context.Context) (outcome, error) {
	message, err := x.key.Encrypt(x.signed)
	if err != nil {
		return outcome{}, err
	}
	hints, forget, err := x.client.expect(replyKey{device: x.device, id: seal.Digest(message), isHint: true}, "")
	if err != nil {
		return outcome{}, err
	}
	defer forget()
	x.hints = 0
	return x.client.deliver(ctx, x.device, message, awaited{replies: x.replies, hints: hints, onHint: x.onHint})
}

// onHint looks whether the gateway has restarted. It returns nil to go on with the same bytes.
func (x *sealedExchange) onHint(ctx context.Context, hint string) error {
	x.hints++
	x.lastHint = hint
	key, err := x.client.fetchKey(ctx, x.device, statusPatience*time.Duration(x.hints))
	if err == nil && !key.Equal(x.key) {
		x.key = key
		return errKeyReplaced
	}
	if x.hints == maxHints {
		return plainRefusal(x.device, hint)
	}
	return nil
}

package client

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"sync"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/internal/seal"
	"apdugate/scenario"
)

const (
	// statusPatience bounds one look at a status. NATS can miss one that is published during the subscription.
	statusPatience = 2 * time.Second
	// pauseWhileOffline is between two looks at a gateway that is offline.
	pauseWhileOffline = 500 * time.Millisecond
	maxKnownKeys      = 1 << 14
)

// ErrNotSealed is wrapped where a gateway offers no key that [Options.GatewayCAs] vouch for. Nothing was sent.
var ErrNotSealed = errors.New("cannot seal")

var errOffline = errors.New("its status says that it is offline")

// sealer is what a client needs to seal, with the keys that gateways have offered.
type sealer struct {
	identity *seal.Identity
	gateways *seal.Peers
	// replyKey lasts as long as the client, so that a request that its caller repeats has the same bytes.
	replyKey *seal.Key
	nonces   nonces

	mu     sync.Mutex
	offers map[api.Device]seal.Offer
}

// newSealer returns nil where the options ask for none.
func (o Options) newSealer() (*sealer, error) {
	if o.GatewayCAs == nil {
		if o.Identity != nil || len(o.Distrust) > 0 {
			return nil, errors.New("an identity and distrusted keys are for sealing, which needs the gateway's CA")
		}
		return nil, nil
	}
	gateways, err := seal.NewPeers(o.GatewayCAs, o.Distrust, nil)
	if err != nil {
		return nil, fmt.Errorf("the gateway's CA: %w", err)
	}
	own := o.Identity
	if own == nil && o.TLS != nil && len(o.TLS.Certificates) > 0 {
		own = &o.TLS.Certificates[0]
	}
	if own == nil {
		return nil, errors.New("sealing needs the client's own certificate and key")
	}
	identity, err := seal.NewIdentity(*own, o.Name)
	if err != nil {
		return nil, fmt.Errorf("the client's certificate: %w", err)
	}
	return &sealer{
		identity: identity,
		gateways: gateways,
		replyKey: seal.NewNamedKey(),
		offers:   map[api.Device]seal.Offer{},
	}, nil
}

// CheckSealing returns nil if a status holds a sealing key that this gateway has signed.
// That vouches for nothing else in the status, nor for its age.
func (c *Client) CheckSealing(device api.Device, status api.Status) error {
	if c.sealer == nil {
		return errors.New("the client has no gateway CA")
	}
	_, err := c.sealer.offerIn(device, status)
	return err
}

func (s *sealer) offerIn(device api.Device, status api.Status) (seal.Offer, error) {
	if status.SealingKey == "" {
		return seal.Offer{}, fmt.Errorf("%w to %s: its status has no sealingKey", ErrNotSealed, device)
	}
	offer, err := s.gateways.OpenOffer(status.SealingKey, device)
	if err != nil {
		return seal.Offer{}, fmt.Errorf("%w to %s: its sealingKey is refused: %w", ErrNotSealed, device, err)
	}
	return offer, nil
}

// knownKey is zero unless the gateway has offered one, with a certificate that is still valid.
func (s *sealer) knownKey(device api.Device) seal.PublicKey {
	s.mu.Lock()
	offer, known := s.offers[device]
	s.mu.Unlock()
	if !known || s.gateways.Check(offer.Chain, string(device)) != nil {
		return seal.PublicKey{}
	}
	return offer.Key
}

func (s *sealer) keep(offer seal.Offer) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.offers) >= maxKnownKeys {
		clear(s.offers)
	}
	s.offers[offer.Device] = offer
}

func (s *sealer) forget(device api.Device) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.offers, device)
}

// keyOf waits for a gateway that is offline, as a plain request would.
func (c *Client) keyOf(ctx context.Context, device api.Device) (seal.PublicKey, error) {
	if key := c.sealer.knownKey(device); !key.IsZero() {
		return key, nil
	}
	cause := "the broker has no status of it"
	for patience := statusPatience; ; patience *= 2 {
		key, err := c.fetchKey(ctx, device, min(patience, c.timeout))
		if err == nil || errors.Is(err, ErrNotSealed) {
			return key, err
		}
		if ctx.Err() == nil && !errors.Is(err, context.DeadlineExceeded) {
			cause = err.Error()
		}
		patience = min(patience, c.timeout)
		select {
		case <-time.After(pauseWhileOffline):
		case <-c.open.Done():
			return key, ErrClosed
		case <-ctx.Done():
			return key, fmt.Errorf("%w from %s: no sealing key: %s: %w", ErrNoReply, device, cause, endOf(ctx))
		}
	}
}

func (c *Client) fetchKey(ctx context.Context, device api.Device, patience time.Duration) (seal.PublicKey, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	status, err := c.Status(ctx, device)
	if err != nil {
		return seal.PublicKey{}, err
	}
	if !status.Online {
		return seal.PublicKey{}, errOffline
	}
	offer, err := c.sealer.offerIn(device, status)
	if err != nil {
		return seal.PublicKey{}, err
	}
	c.sealer.keep(offer)
	return offer.Key, nil
}

// read returns what a message on a gateway's reply topic answers. A plain one can only be a hint.
func (s *sealer) read(device api.Device, message []byte) (replyKey, answer, bool) {
	if !seal.LooksSealed(message) {
		var hint api.Reply
		if json.Unmarshal(message, &hint) != nil || hint.Status != api.Error {
			return replyKey{}, answer{}, false
		}
		return replyKey{device: device, id: hint.ID, isHint: true}, answer{hint: hint.Message}, true
	}
	a, err := s.open(device, message)
	return replyKey{device: device, id: a.reply.Request}, a, err == nil
}

func (s *sealer) open(device api.Device, message []byte) (answer, error) {
	encrypted, err := seal.ParseEncrypted(message)
	if err != nil {
		return answer{}, err
	}
	var a answer
	if a.proof.Reply, err = s.replyKey.Decrypt(encrypted); err != nil {
		return answer{}, err
	}
	payload, err := s.gateways.Open(a.proof.Reply, seal.TypeReply, string(device))
	if err != nil {
		return answer{}, err
	}
	err = json.Unmarshal(payload, &a.reply)
	return a, err
}

// plainRefusal keeps the broker's words from passing for the gateway's.
func plainRefusal(device api.Device, hint string) error {
	return scenario.Errorf(scenario.CodeNotSealed,
		"no sealed reply from %s; a plain one, which the broker could have written, says %.300q", device, hint)
}

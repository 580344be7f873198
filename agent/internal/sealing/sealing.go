// Package sealing is the gateway's end of sealed sessions: it offers a key, opens requests, and seals their replies.
//
// A broker can send any request again that it has once carried, long after its first reply is forgotten. So each key
// remembers every request that it has opened. To bound that memory, a key is replaced after many requests, and its
// predecessor serves only until the next replacement. What is forgotten then can no longer be decrypted.
package sealing

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/internal/describe"
	"apdugate/agent/internal/news"
	"apdugate/agent/internal/seal"
)

// requestsPerKey take about 1 MiB to remember.
const requestsPerKey = 1 << 16

var (
	errOff      = errors.New("this gateway takes no sealed requests, since it has no [sealing]")
	errTooLarge = fmt.Errorf("the request is larger than the limit of %d MiB", api.MaxRequestSize>>20)
	errOtherKey = fmt.Errorf("%w; take the key from the latest status", seal.ErrOtherKey)
)

// Credentials say who the gateway is, and who its clients are.
type Credentials struct {
	Identity *seal.Identity
	Clients  *seal.Peers
}

// Parts is what a [Gateway] works with.
type Parts struct {
	Device api.Device
	BootID string
	// Settings returns nil while sealing is off.
	Settings interface{ Sealing() *Credentials }
	News     news.Teller
}

// Gateway is safe for concurrent use.
type Gateway struct {
	parts     Parts
	perKey    int
	lastOffer atomic.Pointer[signedOffer]

	mu sync.Mutex
	// keys has the current one first.
	keys []*key
}

type key struct {
	*seal.Key
	seen map[uint64]struct{}
}

func newKey() *key { return &key{Key: seal.NewKey(), seen: map[uint64]struct{}{}} }

type signedOffer struct {
	identity *seal.Identity
	key      *key
	compact  string
}

// New draws the first key.
func New(parts Parts) *Gateway {
	return &Gateway{parts: parts, perKey: requestsPerKey, keys: []*key{newKey()}}
}

// Offer returns the status's sealingKey, which is empty while sealing is off.
func (g *Gateway) Offer() (string, error) {
	credentials := g.parts.Settings.Sealing()
	if credentials == nil {
		return "", nil
	}
	current := g.liveKeys()[0]
	if last := g.lastOffer.Load(); last != nil && last.identity == credentials.Identity && last.key == current {
		return last.compact, nil
	}
	offer := seal.Offer{Device: g.parts.Device, BootID: g.parts.BootID, Key: current.Public()}
	compact, err := offer.Sign(credentials.Identity)
	if err != nil {
		return "", err
	}
	g.lastOffer.Store(&signedOffer{identity: credentials.Identity, key: current, compact: compact})
	return compact, nil
}

// Open unseals a message, and checks that this client has sent it to this gateway. The broker may read its errors.
func (g *Gateway) Open(client string, message []byte) (payload []byte, _ *Request, _ error) {
	credentials := g.parts.Settings.Sealing()
	if credentials == nil {
		return nil, nil, errOff
	}
	signed, usedKey, err := g.decrypt(message)
	if err != nil {
		return nil, nil, err
	}
	payload, err = credentials.Clients.Open(signed, seal.TypeRequest, client)
	if err != nil {
		return nil, nil, err
	}
	replyKey, err := seal.ReplyKeyIn(payload, g.parts.Device)
	if err != nil {
		return nil, nil, err
	}
	r := &Request{client: client, digest: seal.Digest(payload), replyKey: replyKey, gateway: credentials.Identity}
	r.CameBefore, err = g.remember(usedKey, r)
	if err != nil {
		return nil, nil, err
	}
	return payload, r, nil
}

func (g *Gateway) decrypt(message []byte) (signed string, used *key, err error) {
	if len(message) > api.MaxSealedRequestSize {
		return "", nil, errTooLarge
	}
	encrypted, err := seal.ParseEncrypted(message)
	if err != nil {
		return "", nil, err
	}
	for _, k := range g.liveKeys() {
		if signed, err := k.Decrypt(encrypted); err == nil {
			return signed, k, nil
		}
	}
	return "", nil, errOtherKey
}

func (g *Gateway) liveKeys() []*key {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.keys
}

// remember notes a request under the current key, which outlives the one that it came with.
func (g *Gateway) remember(used *key, r *Request) (cameBefore bool, err error) {
	sum := sha256.Sum256([]byte(r.digest + r.client))
	mark := binary.BigEndian.Uint64(sum[:])
	g.mu.Lock()
	defer g.mu.Unlock()
	isLive := false
	for _, k := range g.keys {
		_, seen := k.seen[mark]
		cameBefore = cameBefore || seen
		isLive = isLive || k == used
	}
	if !isLive { // it was replaced in the meantime, and its memory is gone
		return false, errOtherKey
	}
	current := g.keys[0]
	if cameBefore && used != current {
		return true, nil // so that replays cannot use up a key
	}
	current.seen[mark] = struct{}{}
	if len(current.seen) >= g.perKey {
		g.keys = []*key{newKey(), current}
		g.parts.News.Tell(news.Changed{})
	}
	return cameBefore, nil
}

// Request is one that has been opened.
type Request struct {
	// CameBefore is set for a retry, and for a replay however late.
	CameBefore bool

	client   string
	digest   string
	replyKey seal.PublicKey
	gateway  *seal.Identity
}

// Seal signs a reply for this request, and encrypts it to its sender.
func (r *Request) Seal(reply api.Reply) ([]byte, error) {
	reply.Request = r.digest
	reply.Client = r.client
	reply.Time = time.Now().UTC().Truncate(time.Millisecond)
	signed, err := r.gateway.Sign(seal.TypeReply, seal.Pad(describe.JSON(reply)))
	if err != nil {
		return nil, err
	}
	return r.replyKey.Encrypt(signed)
}

// Package client is the producers' side: it runs scenarios on gateways.
//
// [Dial] connects to the broker. [Client.Open] starts a session of CMS-signed
// scenarios, and [Client.Start] one of JWTs. A [Session] keeps the counter.
//
// A request whose reply does not come is sent again with the same id and bytes,
// which a gateway answers without running it twice. Where the outcome stays
// unknown all the same, the error wraps [ErrInDoubt].
//
// With [Options.GatewayCAs], every request is sealed, and only a reply that its gateway has signed for it is believed.
// Status, events and update states are never sealed.
package client

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/internal/link"
)

// ErrClosed reports the use of a closed client.
var ErrClosed = errors.New("the client is closed")

// Client is a connection to a broker, through which any number of gateways can
// be used. It reconnects by itself and is safe for concurrent use.
type Client struct {
	name    string
	timeout time.Duration
	open    context.Context
	close   context.CancelCauseFunc
	workers sync.WaitGroup
	boots   bootIDs
	sealer  *sealer // nil for plain requests
	// largestTaken is the largest request that a broker has acknowledged.
	largestTaken atomic.Int64

	mu          sync.Mutex
	conn        *link.Conn
	reconnected chan struct{} // closed when conn is replaced
	waiting     map[replyKey]chan answer
}

// replyKey has the id of a plain request. For a sealed one it has the digest: of its payload for the reply,
// and of the whole message for a hint.
type replyKey struct {
	device api.Device
	id     string
	isHint bool
}

// Dial connects, or says why none of the brokers would have it.
func Dial(ctx context.Context, options Options) (*Client, error) {
	settings, err := options.linkOptions()
	if err != nil {
		return nil, err
	}
	c := &Client{
		name: options.Name, timeout: cmp.Or(options.Timeout, time.Minute),
		reconnected: make(chan struct{}), waiting: map[replyKey]chan answer{},
	}
	if c.sealer, err = options.newSealer(); err != nil {
		return nil, err
	}
	if c.sealer != nil {
		settings.MaxPayload = api.MaxSealedReplySize
	}
	settings.ClientID = link.ClientID(options.Name, rand.Text()[:16])
	settings.Filter = api.AnyDevice.Reply(options.Name)
	settings.Receive = c.receive
	first, err := link.DialAny(ctx, settings)
	if err != nil {
		return nil, err
	}
	c.conn = first
	c.open, c.close = context.WithCancelCause(context.Background())
	dial := func(ctx context.Context) (*link.Conn, error) {
		if conn := first; conn != nil {
			first = nil
			return conn, nil
		}
		return link.DialAny(ctx, settings)
	}
	connected := true
	tell := func(err error) {
		if options.OnLink != nil && connected != (err == nil) {
			options.OnLink(err)
		}
		connected = err == nil
	}
	serve := func(conn *link.Conn) {
		tell(nil)
		c.use(conn)
	}
	c.workers.Go(func() { link.Maintain(c.open, dial, serve, tell) })
	return c, nil
}

// Close disconnects. Sessions that are still open end when their timers run out.
func (c *Client) Close() {
	c.close(ErrClosed)
	c.workers.Wait()
}

func (c *Client) use(conn *link.Conn) {
	c.mu.Lock()
	if c.conn != conn {
		close(c.reconnected)
		c.conn = conn
		c.reconnected = make(chan struct{})
	}
	c.mu.Unlock()
	select {
	case <-conn.Lost():
	case <-c.open.Done():
	}
}

// current returns the latest connection, which may be lost, and a channel that tells of the next.
func (c *Client) current() (*link.Conn, <-chan struct{}) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.conn, c.reconnected
}

func (c *Client) receive(m link.Message) {
	if m.Retained {
		return
	}
	key, got, ok := c.read(api.DeviceOf(m.Topic), m.Payload)
	if !ok {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	select {
	case c.waiting[key] <- got:
	default: // a duplicate, or for another process under the same name
	}
}

func (c *Client) read(device api.Device, message []byte) (replyKey, answer, bool) {
	if c.sealer != nil {
		return c.sealer.read(device, message)
	}
	var reply api.Reply
	err := json.Unmarshal(message, &reply)
	return replyKey{device: device, id: reply.ID}, answer{reply: reply}, err == nil
}

// Target names a card, or the gateway to ask for cards.
type Target struct {
	Device  api.Device
	Context api.Context
	// CardHandle may be empty where the client reaches one card.
	CardHandle string
}

// Cards lists the cards that the client reaches on a gateway.
func (c *Client) Cards(ctx context.Context, target Target) ([]api.Card, error) {
	reply, err := c.Do(ctx, target.Device, api.Request{Op: api.GetCards, Context: target.Context})
	return reply.Cards, err
}

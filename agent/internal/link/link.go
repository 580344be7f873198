// Package link is the MQTT connection of gateways and clients.
//
// Every connection is a new paho client with a clean session, so nothing that a
// broker or paho stored while we were away is ever delivered. Reconnection is
// done here because paho's has no jitter and does not subscribe again.
//
// No single message wedges a connection. Deadlines follow the bytes and not the
// packets (watchdog), a useless message is not waited for (trimmer), and one that
// the broker will not take is found and given up ([Publisher]).
package link

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"net"
	"net/url"
	"slices"
	"time"

	mqtt "github.com/eclipse/paho.mqtt.golang"
)

const (
	qos            = 1
	mqtt311        = 4
	keepAlive      = 20 * time.Second
	networkTimeout = 10 * time.Second
	// bulkKeepAlive is for brokers that see no life in a connection until a packet is whole.
	bulkKeepAlive = 10 * time.Minute
	// handoverTimeout is how long paho waits for its writer to take a packet.
	handoverTimeout = 30 * time.Second
	// largePayload takes four seconds at 64 kbit/s.
	largePayload = 32 << 10
)

// ErrLost reports that the connection ended.
var ErrLost = errors.New("the connection to the broker was lost")

// Message is an MQTT message. All are sent with QoS 1.
type Message struct {
	Topic    string
	Payload  []byte
	Retained bool
	// Series names the series that the message is part of. On one topic, a [Publisher] keeps
	// each in order whatever the sizes. Other messages may overtake a large one.
	Series []string
	// Acknowledged, if set, hears from a [Publisher] how long the message took to cross. It may add others.
	Acknowledged func(took time.Duration)
	// Delivered, if set, is called once the broker has the message. A [Publisher] never
	// drops such a one to make room, so their number has to be bounded.
	Delivered func()
	// Undeliverable, if set, is called when a [Publisher] gives the message up. It may add others.
	Undeliverable func(cause error)
}

func (m Message) isKept() bool  { return m.Delivered != nil }
func (m Message) isLarge() bool { return len(m.Payload) > largePayload }

func (m Message) size() int { return len(m.Topic) + len(m.Payload) }

func (m Message) follows(earlier parcel) bool {
	inBoth := func(series string) bool { return slices.Contains(earlier.Series, series) }
	return m.Topic == earlier.Topic && slices.ContainsFunc(m.Series, inBoth)
}

func (m Message) undeliverable(cause error) {
	if m.Undeliverable != nil {
		m.Undeliverable(cause)
	}
}

// Conn is one connection to a broker.
type Conn struct {
	Broker *url.URL

	client mqtt.Client
	line   *line
	stream *stream
	alive  context.Context
	end    context.CancelCauseFunc
	// dialSecond opens another connection to the same broker, for publishing alone.
	dialSecond func(context.Context) (*Conn, error)

	listeners      listeners
	subscribing    chan struct{}
	unacknowledged unacknowledged
	busy           stopwatch
}

// dialFunc is [dialSocket], which tests replace.
type dialFunc func(
	ctx context.Context, broker *url.URL, options Options, wrap func(net.Conn) net.Conn,
) (net.Conn, error)

// Dial connects to one broker and subscribes.
func Dial(ctx context.Context, broker *url.URL, options Options) (*Conn, error) {
	return dialSubscribed(ctx, dialSocket, broker, options)
}

func dialSubscribed(ctx context.Context, dial dialFunc, broker *url.URL, options Options) (*Conn, error) {
	ctx, cancel := withNetworkTimeout(ctx)
	defer cancel()
	c, err := logIn(ctx, dial, broker, options, keepAlive)
	if err != nil {
		return nil, err
	}
	filters := append([]string{options.Filter}, options.MoreFilters...)
	filters = slices.DeleteFunc(filters, func(filter string) bool { return filter == "" })
	if _, err := c.Listen(ctx, Subscription{Filters: filters, Receive: options.Receive}); err != nil {
		c.Abort(err)
		return nil, err
	}
	second := options
	second.ClientID += "-bulk"
	second.Will = nil
	c.dialSecond = func(ctx context.Context) (*Conn, error) {
		ctx, cancel := withNetworkTimeout(ctx)
		defer cancel()
		bulk, err := logIn(ctx, dial, broker, second, bulkKeepAlive)
		if err != nil {
			return nil, err
		}
		bulk.line.paced.Store(true)
		return bulk, nil
	}
	return c, nil
}

func withNetworkTimeout(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeoutCause(ctx, networkTimeout, fmt.Errorf("no answer within %v", networkTimeout))
}

func logIn(
	ctx context.Context, dial dialFunc, broker *url.URL, options Options, keepAlive time.Duration,
) (*Conn, error) {
	c := &Conn{Broker: broker, subscribing: make(chan struct{}, 1)}
	socket, err := dial(ctx, broker, options, func(raw net.Conn) net.Conn {
		c.line = newLine(raw)
		return c.line
	})
	if err != nil {
		return nil, err
	}
	c.alive, c.end = context.WithCancelCause(context.Background())
	c.stream = &stream{Conn: socket, writing: make(chan struct{}, 1)}
	c.stream.in = &trimmer{
		in: bufio.NewReader(socket), useless: options.Useless, maxPayload: options.MaxPayload, busy: &c.busy,
		onPingAnswer: c.stream.notePingAnswer, onPacketEnd: c.stream.notePacketEnd, onClog: c.lose,
	}
	c.client = mqtt.NewClient(c.pahoOptions(options).SetKeepAlive(keepAlive))
	if err := c.await(ctx, c.client.Connect()); err != nil {
		err = explainLogin(err, broker)
		c.Abort(err)
		return nil, err
	}
	go (&watchdog{conn: c}).run()
	return c, nil
}

func (c *Conn) pahoOptions(options Options) *mqtt.ClientOptions {
	const never = time.Duration(math.MaxInt64)
	settings := mqtt.NewClientOptions().AddBroker(c.Broker.String()).SetProtocolVersion(mqtt311).
		SetClientID(options.ClientID).SetUsername(options.Username).SetPassword(options.Password).
		SetCleanSession(true).SetAutoReconnect(false).SetOrderMatters(true).
		SetPingTimeout(never).SetWriteTimeout(handoverTimeout).
		SetLogger(slog.New(slog.DiscardHandler)) // paho's own formats each line before it drops it
	settings.SetCustomOpenConnectionFn(func(*url.URL, mqtt.ClientOptions) (net.Conn, error) { return c.stream, nil })
	settings.SetConnectionLostHandler(func(_ mqtt.Client, err error) { c.lose(err) })
	settings.SetDefaultPublishHandler(func(_ mqtt.Client, m mqtt.Message) {
		c.listeners.deliver(Message{Topic: m.Topic(), Payload: m.Payload(), Retained: m.Retained()})
	})
	if will := options.Will; will != nil {
		settings.SetBinaryWill(will.Topic, will.Payload, qos, will.Retained)
	}
	return settings
}

// Publish sends a message and waits until the broker has it.
func (c *Conn) Publish(ctx context.Context, m Message) error {
	if m.isLarge() {
		c.busy.start()
		defer c.busy.stop()
	}
	tokens, err := c.start(ctx, func() []mqtt.Token { return []mqtt.Token{c.send(m)} })
	if err != nil {
		return err
	}
	return c.await(ctx, tokens[0])
}

// start hands operations to paho. That blocks while the socket is stalled, and for
// the whole handoverTimeout if the connection dies at that moment.
func (c *Conn) start(ctx context.Context, operations func() []mqtt.Token) ([]mqtt.Token, error) {
	started := make(chan []mqtt.Token, 1)
	go func() { started <- operations() }()
	select {
	case tokens := <-started:
		return tokens, c.Err()
	case <-c.alive.Done():
		return nil, c.Err()
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}

// send goes on trying while paho's writer is busy with a large packet.
func (c *Conn) send(m Message) mqtt.Token {
	for {
		began := time.Now()
		token := c.client.Publish(m.Topic, qos, m.Retained, m.Payload)
		timedOut := time.Since(began) >= handoverTimeout && isDone(token) && token.Error() != nil
		if !timedOut || c.Err() != nil {
			c.unacknowledged.add(token, len(m.Payload))
			return token
		}
	}
}

func (c *Conn) await(ctx context.Context, token mqtt.Token) error {
	select {
	case <-token.Done():
		return token.Error()
	case <-c.alive.Done():
		return c.Err()
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

func (c *Conn) lose(cause error) { c.end(fmt.Errorf("%w: %w", ErrLost, cause)) }

// Lost is closed when the connection has ended, and Err then says why.
func (c *Conn) Lost() <-chan struct{} { return c.alive.Done() }

// Err is nil while the connection lasts.
func (c *Conn) Err() error { return context.Cause(c.alive) }

// BusyFor returns how long, in all, large messages have been arriving or been in [Conn.Publish].
func (c *Conn) BusyFor() time.Duration { return c.busy.read() }

// IsReceiving reports whether a packet is arriving, and not yet whole.
func (c *Conn) IsReceiving() bool {
	const stalled = 3 * time.Second
	heard := c.line.lastHeard()
	return heard.After(c.stream.lastPacketEnd()) && time.Since(heard) < stalled
}

// LargestUnacknowledged returns the size of that payload. After a loss, it is the likeliest to have been the cause.
func (c *Conn) LargestUnacknowledged() int { return c.unacknowledged.largest() }

// Close says goodbye, so that the broker drops the will.
func (c *Conn) Close() {
	const quiesceMilliseconds = 1000
	if c.Err() == nil {
		c.client.Disconnect(quiesceMilliseconds)
	}
	c.Abort(ErrLost)
}

// Abort drops the connection, so that the broker publishes the will.
func (c *Conn) Abort(cause error) {
	c.end(cause)
	c.line.drop()
}

// Package link is the MQTT connection of gateways and clients.
//
// Every connection is a new paho client with a clean session, so nothing that a
// broker or paho stored while we were away is ever delivered. Reconnection is
// done here because paho's has no jitter and does not subscribe again.
package link

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/url"
	"time"

	mqtt "github.com/eclipse/paho.mqtt.golang"
)

const (
	qos            = 1
	mqtt311        = 4
	keepAlive      = 20 * time.Second
	networkTimeout = 10 * time.Second
	subscribeError = 0x80
)

// ErrLost reports that the connection ended.
var ErrLost = errors.New("the connection to the broker was lost")

// ErrSubscription reports a refused one.
var ErrSubscription = errors.New("the broker refused the subscription")

// Message is an MQTT message. All are sent with QoS 1.
type Message struct {
	Topic    string
	Payload  []byte
	Retained bool
	// Delivered, if set, is called once the broker has the message. An [Outbox] never drops such a one, so their number has to be bounded.
	Delivered func()
}

// Conn is one connection to a broker.
type Conn struct {
	Broker *url.URL

	client mqtt.Client
	socket net.Conn
	alive  context.Context
	end    context.CancelCauseFunc
}

// Dial connects to one broker and subscribes.
func Dial(ctx context.Context, broker *url.URL, options Options) (*Conn, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, networkTimeout, fmt.Errorf("no answer within %v", networkTimeout))
	defer cancel()
	socket, err := dialSocket(ctx, broker, options, func(raw net.Conn) net.Conn { return raw })
	if err != nil {
		return nil, err
	}
	c := &Conn{Broker: broker, socket: socket}
	c.alive, c.end = context.WithCancelCause(context.Background())
	settings := mqtt.NewClientOptions().AddBroker(broker.String()).SetProtocolVersion(mqtt311).
		SetClientID(options.ClientID).SetUsername(options.Username).SetPassword(options.Password).
		SetCleanSession(true).SetAutoReconnect(false).SetOrderMatters(true).
		SetKeepAlive(keepAlive).SetPingTimeout(networkTimeout).SetWriteTimeout(keepAlive + networkTimeout).
		SetLogger(slog.New(slog.DiscardHandler)). // paho's own formats each line before it drops it
		SetCustomOpenConnectionFn(func(*url.URL, mqtt.ClientOptions) (net.Conn, error) { return newTrimmer(socket), nil }).
		SetConnectionLostHandler(func(_ mqtt.Client, err error) { c.end(fmt.Errorf("%w: %w", ErrLost, err)) })
	if will := options.Will; will != nil {
		settings.SetBinaryWill(will.Topic, will.Payload, qos, will.Retained)
	}
	c.client = mqtt.NewClient(settings)
	if err = c.await(ctx, c.client.Connect()); err != nil {
		err = explainLogin(err, broker)
	} else {
		err = c.Subscribe(ctx, options.Filter, options.Receive)
	}
	if err != nil {
		c.Abort(err)
		return nil, err
	}
	return c, nil
}

// Subscribe has receive called for the messages that match filter.
func (c *Conn) Subscribe(ctx context.Context, filter string, receive func(Message)) error {
	token, err := c.call(ctx, func() mqtt.Token {
		return c.client.Subscribe(filter, qos, func(_ mqtt.Client, m mqtt.Message) {
			receive(Message{Topic: m.Topic(), Payload: m.Payload(), Retained: m.Retained()})
		})
	})
	if err != nil {
		return err
	}
	// paho does not count a refusal as an error.
	if granted, ok := token.(*mqtt.SubscribeToken); ok && granted.Result()[filter] == subscribeError {
		return fmt.Errorf("%w to %s; check its ACL", ErrSubscription, filter)
	}
	return nil
}

// Unsubscribe ends a subscription.
func (c *Conn) Unsubscribe(ctx context.Context, filter string) error {
	_, err := c.call(ctx, func() mqtt.Token { return c.client.Unsubscribe(filter) })
	return err
}

// Publish sends a message and waits until the broker has it.
func (c *Conn) Publish(ctx context.Context, m Message) error {
	_, err := c.call(ctx, func() mqtt.Token { return c.send(m) })
	return err
}

// call starts an operation and waits for its end. paho blocks in the start itself while the
// socket is stalled, and for its whole write timeout if the connection dies at that moment.
func (c *Conn) call(ctx context.Context, start func() mqtt.Token) (mqtt.Token, error) {
	started := make(chan mqtt.Token, 1)
	go func() { started <- start() }()
	select {
	case token := <-started:
		return token, c.await(ctx, token)
	case <-c.alive.Done():
		return nil, c.Err()
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}

func (c *Conn) send(m Message) mqtt.Token {
	return c.client.Publish(m.Topic, qos, m.Retained, m.Payload)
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

// Lost is closed when the connection has ended, and Err then says why.
func (c *Conn) Lost() <-chan struct{} { return c.alive.Done() }

// Err is nil while the connection lasts.
func (c *Conn) Err() error { return context.Cause(c.alive) }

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
	c.socket.Close()
}

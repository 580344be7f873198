package link

import (
	"bytes"
	"context"
	"io"
	"net"
	"net/url"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/eclipse/paho.mqtt.golang/packets"
)

const kbit64 = 8000 // bytes a second

// scriptedBroker is the far end of lines that take fake time. Like Mosquitto and NATS, it hangs up on a
// client from which no byte has come for one and a half keep-alives.
type scriptedBroker struct {
	t *testing.T
	// up and down are in bytes a second. Zero takes no time.
	up, down int
	// refuses has it hang up on a message, and ignores has it go on without an acknowledgement.
	refuses, ignores func(*packets.PublishPacket) bool
	// oneLogin refuses a second connection, and evicts has one end the first.
	oneLogin, evicts bool

	mu       sync.Mutex
	silent   bool
	clients  []*scriptedClient
	logins   []string
	received []Message
}

type scriptedClient struct {
	net.Conn
	keepAlive time.Duration
	rate      int
	out       chan []byte
	gone      chan struct{}
	acks      int
	filters   []string
}

// inFakeTime waits at the end for what paho holds after a loss.
func inFakeTime(t *testing.T, b *scriptedBroker, test func()) {
	synctest.Test(t, func(t *testing.T) {
		b.t = t
		defer time.Sleep(2 * handoverTimeout)
		defer b.hangUp()
		test()
	})
}

func (b *scriptedBroker) locked(change func()) {
	b.mu.Lock()
	defer b.mu.Unlock()
	change()
}

func (b *scriptedBroker) hangUp() {
	b.locked(func() {
		for _, c := range b.clients {
			c.Close()
		}
	})
}

func (b *scriptedBroker) dialSocket(_ context.Context, _ *url.URL, _ Options, wrap func(net.Conn) net.Conn) (net.Conn, error) {
	ours, theirs := net.Pipe()
	c := &scriptedClient{Conn: ours, keepAlive: keepAlive, rate: b.up, out: make(chan []byte, 4096), gone: make(chan struct{})}
	go b.serve(c)
	go b.write(c)
	return wrap(theirs), nil
}

func (b *scriptedBroker) dial(options Options) (*Conn, error) {
	options.ClientID = "gw"
	return dialSubscribed(b.t.Context(), b.dialSocket, &url.URL{Scheme: "mqtt", Host: "broker"}, options)
}

func (b *scriptedBroker) connect(options Options) *Conn {
	conn, err := b.dial(options)
	if err != nil {
		b.t.Fatal(err)
	}
	return conn
}

func (c *scriptedClient) Read(p []byte) (int, error) {
	_ = c.SetReadDeadline(time.Now().Add(c.keepAlive * 3 / 2))
	n, err := c.Conn.Read(p[:min(len(p), 4096)])
	if c.rate > 0 {
		time.Sleep(time.Duration(n) * time.Second / time.Duration(c.rate))
	}
	return n, err
}

func (c *scriptedClient) send(packet packets.ControlPacket) {
	var wire bytes.Buffer
	_ = packet.Write(&wire)
	c.out <- wire.Bytes()
}

func (b *scriptedBroker) isSilent() (silent bool) {
	b.locked(func() { silent = b.silent })
	return silent
}

func (b *scriptedBroker) write(c *scriptedClient) {
	for {
		select {
		case wire := <-c.out:
			for piece := range slices.Chunk(wire, 4096) {
				if b.down > 0 {
					time.Sleep(time.Duration(len(piece)) * time.Second / time.Duration(b.down))
				}
				if b.isSilent() {
					break
				}
				if _, err := c.Write(piece); err != nil {
					return
				}
			}
		case <-c.gone:
			return
		}
	}
}

func (b *scriptedBroker) serve(c *scriptedClient) {
	defer b.locked(func() {
		b.clients = slices.DeleteFunc(b.clients, func(other *scriptedClient) bool { return other == c })
	})
	defer close(c.gone)
	defer c.Close()
	for {
		packet, err := packets.ReadPacket(c)
		if b.isSilent() {
			_ = c.SetReadDeadline(time.Time{})
			_, _ = io.Copy(io.Discard, c.Conn)
			return
		}
		if err != nil || !b.answer(c, packet) {
			return
		}
	}
}

func (b *scriptedBroker) answer(c *scriptedClient, packet packets.ControlPacket) (goOn bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	switch p := packet.(type) {
	case *packets.ConnectPacket:
		if b.oneLogin && strings.HasSuffix(p.ClientIdentifier, "-bulk") {
			return false
		}
		for _, other := range b.clients {
			if b.evicts {
				other.Close()
			}
		}
		c.keepAlive = time.Duration(p.Keepalive) * time.Second
		b.clients = append(b.clients, c)
		b.logins = append(b.logins, p.ClientIdentifier)
		c.send(packets.NewControlPacket(packets.Connack))
	case *packets.SubscribePacket:
		c.filters = slices.Compact(slices.Sorted(slices.Values(append(c.filters, p.Topics...))))
		c.send(&packets.SubackPacket{FixedHeader: packets.FixedHeader{MessageType: packets.Suback}, MessageID: p.MessageID, ReturnCodes: p.Qoss})
	case *packets.UnsubscribePacket:
		c.filters = slices.DeleteFunc(c.filters, func(filter string) bool { return slices.Contains(p.Topics, filter) })
		c.send(&packets.UnsubackPacket{FixedHeader: packets.FixedHeader{MessageType: packets.Unsuback}, MessageID: p.MessageID})
	case *packets.PingreqPacket:
		c.send(packets.NewControlPacket(packets.Pingresp))
	case *packets.PubackPacket:
		c.acks++
	case *packets.PublishPacket:
		if b.refuses != nil && b.refuses(p) {
			return false
		}
		if b.ignores == nil || !b.ignores(p) {
			b.received = append(b.received, Message{Topic: p.TopicName, Payload: p.Payload})
			c.send(&packets.PubackPacket{FixedHeader: packets.FixedHeader{MessageType: packets.Puback}, MessageID: p.MessageID})
		}
	case *packets.DisconnectPacket:
		return false
	}
	return true
}

// push sends a message to the oldest client, whatever that has subscribed to.
func (b *scriptedBroker) push(m Message) {
	header := packets.FixedHeader{MessageType: packets.Publish, Qos: qos, Retain: m.Retained}
	b.locked(func() {
		b.clients[0].send(&packets.PublishPacket{FixedHeader: header, MessageID: 1, TopicName: m.Topic, Payload: m.Payload})
	})
}

// wantTopics compares what has been taken so far, where a message that came twice in a row counts once.
func (b *scriptedBroker) wantTopics(want string) {
	b.t.Helper()
	if got := strings.Join(slices.Compact(b.topics()), " "); got != want {
		b.t.Errorf("the broker has %q, want %q", got, want)
	}
}

func (b *scriptedBroker) topics() (topics []string) {
	b.locked(func() {
		for _, m := range b.received {
			topics = append(topics, m.Topic)
		}
	})
	return topics
}

func (b *scriptedBroker) wantLogins(want string) {
	b.t.Helper()
	b.locked(func() {
		if got := strings.Join(b.logins, " "); got != want {
			b.t.Errorf("the logins were %q, want %q", got, want)
		}
	})
}

// publisher keeps one connected until stop is called. Each connection begins with the greeting, as a gateway's does with its status.
func (b *scriptedBroker) publisher(greeting ...Message) (_ *Publisher, stop func()) {
	p := NewPublisher(func(Message, error) {})
	ctx, cancel := context.WithCancel(b.t.Context())
	var running sync.WaitGroup
	dial := func(context.Context) (*Conn, error) { return b.dial(Options{}) }
	serve := func(conn *Conn) {
		for _, m := range greeting {
			p.Add(m)
		}
		p.Pump(ctx, conn)
	}
	running.Go(func() { Maintain(ctx, dial, serve, func(error) {}) })
	synctest.Wait()
	return p, func() {
		p.Close()
		cancel()
		running.Wait()
	}
}

func sized(topic string, size int) Message { return Message{Topic: topic, Payload: make([]byte, size)} }

func over(limit int) func(*packets.PublishPacket) bool {
	return func(p *packets.PublishPacket) bool { return len(p.Payload) > limit }
}

func on(topic string) func(*packets.PublishPacket) bool {
	return func(p *packets.PublishPacket) bool { return p.TopicName == topic }
}

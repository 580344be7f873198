//go:build e2e

package e2e

import (
	"bytes"
	"net"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/eclipse/paho.mqtt.golang/packets"

	"apdugate/internal/quickack"
)

// hostileRelay is an MQTT broker on loopback that does as a test says. It checks no login, keeps a copy of all that
// it is given, and is honest until it is told otherwise.
type hostileRelay struct {
	t   *testing.T
	url string

	mu       sync.Mutex
	changed  chan struct{} // closed and replaced at each change
	peers    map[*relayPeer]bool
	retained map[string][]byte
	withheld []string // filters
	carried  []carriedMessage
}

// carriedMessage is what a client or a gateway has handed to the relay.
type carriedMessage struct {
	topic   string
	payload []byte
}

// relayPeer is one connection. Its filters and its count are under the relay's lock.
type relayPeer struct {
	conn           net.Conn
	filters        []string
	lastID         uint16
	unacknowledged int
	writing        sync.Mutex
}

func startHostileRelay(t *testing.T) *hostileRelay {
	listener := must(new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0"))
	r := &hostileRelay{
		t:        t,
		url:      "mqtt://" + listener.Addr().String(),
		changed:  make(chan struct{}),
		peers:    map[*relayPeer]bool{},
		retained: map[string][]byte{},
	}
	var serving sync.WaitGroup
	serving.Go(func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			serving.Go(func() { r.serve(&relayPeer{conn: conn}) })
		}
	})
	t.Cleanup(func() { // its peers are started later, and so have hung up by then
		listener.Close()
		serving.Wait()
	})
	return r
}

func (r *hostileRelay) change(edit func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	edit()
	close(r.changed)
	r.changed = make(chan struct{})
}

// reaches waits for a condition, which is called under the lock.
func (r *hostileRelay) reaches(condition func() bool) bool {
	deadline := time.After(patience)
	for {
		r.mu.Lock()
		isMet := condition()
		changed := r.changed
		r.mu.Unlock()
		if isMet {
			return true
		}
		select {
		case <-changed:
		case <-deadline:
			return false
		}
	}
}

func (r *hostileRelay) serve(p *relayPeer) {
	defer p.conn.Close()
	r.change(func() { r.peers[p] = true })
	defer r.change(func() { delete(r.peers, p) })
	in := quickack.Wrap(p.conn)
	for {
		packet, err := packets.ReadPacket(in)
		if err != nil {
			return
		}
		switch packet := packet.(type) {
		case *packets.ConnectPacket:
			will := carriedMessage{topic: "will of " + packet.ClientIdentifier, payload: packet.WillMessage}
			r.change(func() { r.carried = append(r.carried, will) })
			p.write(packets.NewControlPacket(packets.Connack))
		case *packets.SubscribePacket:
			r.subscribe(p, packet)
		case *packets.UnsubscribePacket:
			r.unsubscribe(p, packet)
		case *packets.PublishPacket:
			r.take(p, packet)
		case *packets.PubackPacket:
			r.change(func() { p.unacknowledged-- })
		case *packets.PingreqPacket:
			p.write(packets.NewControlPacket(packets.Pingresp))
		case *packets.DisconnectPacket:
			return
		}
	}
}

func (p *relayPeer) write(packet packets.ControlPacket) {
	p.writing.Lock()
	defer p.writing.Unlock()
	_ = packet.Write(p.conn) // its reader notices a connection that is lost
}

func (r *hostileRelay) subscribe(p *relayPeer, request *packets.SubscribePacket) {
	var stored []*packets.PublishPacket
	r.change(func() {
		p.filters = append(p.filters, request.Topics...)
		for topic, payload := range r.retained {
			if matchesAnyFilter(request.Topics, topic) {
				header := packets.FixedHeader{MessageType: packets.Publish, Retain: true}
				stored = append(stored, &packets.PublishPacket{FixedHeader: header, TopicName: topic, Payload: payload})
			}
		}
	})
	header := packets.FixedHeader{MessageType: packets.Suback}
	p.write(&packets.SubackPacket{FixedHeader: header, MessageID: request.MessageID, ReturnCodes: request.Qoss})
	for _, packet := range stored {
		p.write(packet)
	}
}

func (r *hostileRelay) unsubscribe(p *relayPeer, request *packets.UnsubscribePacket) {
	r.change(func() {
		p.filters = slices.DeleteFunc(p.filters, func(f string) bool { return slices.Contains(request.Topics, f) })
	})
	header := packets.FixedHeader{MessageType: packets.Unsuback}
	p.write(&packets.UnsubackPacket{FixedHeader: header, MessageID: request.MessageID})
}

func (r *hostileRelay) take(from *relayPeer, packet *packets.PublishPacket) {
	var isWithheld bool
	r.change(func() {
		r.carried = append(r.carried, carriedMessage{topic: packet.TopicName, payload: packet.Payload})
		isWithheld = matchesAnyFilter(r.withheld, packet.TopicName)
		if packet.Retain && !isWithheld {
			r.retained[packet.TopicName] = packet.Payload
		}
	})
	if packet.Qos > 0 {
		header := packets.FixedHeader{MessageType: packets.Puback}
		from.write(&packets.PubackPacket{FixedHeader: header, MessageID: packet.MessageID})
	}
	if !isWithheld {
		r.deliver(packet.TopicName, packet.Payload)
	}
}

func matchesAnyFilter(filters []string, topic string) bool {
	levels := strings.Split(topic, "/")
	return slices.ContainsFunc(filters, func(filter string) bool {
		return slices.EqualFunc(strings.Split(filter, "/"), levels, func(wanted, level string) bool {
			return wanted == "+" || wanted == level
		})
	})
}

// deliver sends anything to a topic's subscribers.
func (r *hostileRelay) deliver(topic string, payload []byte) {
	copies := map[*relayPeer]*packets.PublishPacket{}
	r.change(func() {
		for p := range r.peers {
			if matchesAnyFilter(p.filters, topic) {
				p.lastID = p.lastID%0xFFFF + 1
				p.unacknowledged++
				header := packets.FixedHeader{MessageType: packets.Publish, Qos: 1}
				copies[p] = &packets.PublishPacket{FixedHeader: header, MessageID: p.lastID, TopicName: topic, Payload: payload}
			}
		}
	})
	for p, packet := range copies {
		p.write(packet)
	}
}

// awaitReceipt reports whether a topic's subscribers have acknowledged all that they were sent.
func (r *hostileRelay) awaitReceipt(topic string) bool {
	return r.reaches(func() bool {
		for p := range r.peers {
			if p.unacknowledged > 0 && matchesAnyFilter(p.filters, topic) {
				return false
			}
		}
		return true
	})
}

// withhold has the relay keep what comes on these topics to itself, and pass on all else.
func (r *hostileRelay) withhold(filters ...string) { r.change(func() { r.withheld = filters }) }

func (r *hostileRelay) beHonest() { r.withhold() }

// retain sets what new subscribers of a topic get.
func (r *hostileRelay) retain(topic string, payload []byte) {
	r.change(func() { r.retained[topic] = payload })
}

// all returns what has been carried so far. Its length is a place for since and next to start from.
func (r *hostileRelay) all() []carriedMessage {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clip(r.carried)
}

func (r *hostileRelay) mark() int { return len(r.all()) }

func (r *hostileRelay) since(mark int, filter string) (payloads [][]byte) {
	for _, m := range r.all()[mark:] {
		if matchesAnyFilter([]string{filter}, m.topic) {
			payloads = append(payloads, m.payload)
		}
	}
	return payloads
}

// next waits for a message on a topic that has all the parts, and is no copy of one before the mark.
func (r *hostileRelay) next(mark int, topic string, parts ...string) (payload []byte) {
	r.t.Helper()
	unread := mark
	found := r.reaches(func() bool {
		for ; unread < len(r.carried); unread++ {
			m := r.carried[unread]
			isLacking := func(part string) bool { return !bytes.Contains(m.payload, []byte(part)) }
			isSame := func(old carriedMessage) bool { return old.topic == topic && bytes.Equal(old.payload, m.payload) }
			if m.topic == topic && !slices.ContainsFunc(parts, isLacking) && !slices.ContainsFunc(r.carried[:mark], isSame) {
				payload = m.payload
				return true
			}
		}
		return false
	})
	if !found {
		r.t.Fatalf("nothing came on %s with %q", topic, parts)
	}
	return payload
}

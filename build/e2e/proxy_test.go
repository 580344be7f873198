//go:build e2e

package e2e

import (
	"bufio"
	"crypto/tls"
	"encoding/json"
	"math/rand/v2"
	"net"
	"strings"
	"sync"
	"time"

	"github.com/eclipse/paho.mqtt.golang/packets"

	"apdugate/agent/api"
)

// proxy stands on a gateway's link. The gateway speaks plain MQTT to it, and it TLS to the
// broker, so it can disturb single packets and note what the gateway took and gave.
type proxy struct {
	address string
	tls     *tls.Config
	// stall is write-locked while nothing may pass.
	stall sync.RWMutex

	mu        sync.Mutex
	conns     map[net.Conn]bool
	refusing  bool
	shuffling bool
	held      []func()
	life      int // counts the gateway's starts
	taken     map[takenKey]*takenRequest
	// delivered holds the events that the broker has acknowledged, in that order.
	delivered []api.Event
}

type takenKey struct {
	life int
	id   string
}

// takenRequest is one that the gateway has acknowledged or answered.
type takenRequest struct {
	at      time.Time
	replies map[string]bool
}

func (s *site) startProxy() *proxy {
	listener := must(new(net.ListenConfig).Listen(s.t.Context(), "tcp", "127.0.0.1:0"))
	p := &proxy{address: "mqtt://" + listener.Addr().String(), tls: s.tlsOf("gw-01"), conns: map[net.Conn]bool{}, taken: map[takenKey]*takenRequest{}}
	s.t.Cleanup(func() { listener.Close(); p.cut(true) })
	go func() {
		for gateway, err := listener.Accept(); err == nil; gateway, err = listener.Accept() {
			go p.relay(gateway)
		}
	}()
	return p
}

func (p *proxy) locked(change func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	change()
}

// cut ends all connections, and says whether to refuse new ones.
func (p *proxy) cut(refusing bool) {
	p.locked(func() {
		for conn := range p.conns {
			conn.Close()
		}
		p.conns, p.refusing = map[net.Conn]bool{}, refusing
	})
}

// shuffle holds requests back for a while, and then sends each twice, in a random order.
func (p *proxy) shuffle(span time.Duration, random *rand.Rand) {
	p.locked(func() { p.shuffling = true })
	time.Sleep(span)
	var held []func()
	p.locked(func() { held, p.held, p.shuffling = p.held, nil, false })
	random.Shuffle(len(held), func(i, j int) { held[i], held[j] = held[j], held[i] })
	for _, send := range held {
		send()
	}
}

// relayed is one connection.
type relayed struct {
	*proxy
	life            int
	gateway, broker net.Conn
	// These hold what awaits its acknowledgement, by packet id.
	requests map[uint16]string
	events   map[uint16]api.Event
}

func (p *proxy) relay(gateway net.Conn) {
	defer gateway.Close()
	broker, err := (&tls.Dialer{Config: p.tls}).Dial("tcp", "localhost:8883")
	if err != nil {
		return
	}
	defer broker.Close()
	r, refused := &relayed{proxy: p, gateway: gateway, broker: broker, requests: map[uint16]string{}, events: map[uint16]api.Event{}}, false
	if p.locked(func() { r.life, refused, p.conns[gateway] = p.life, p.refusing, true }); !refused {
		go r.pump(broker, gateway, r.fromBroker)
		r.pump(gateway, broker, r.fromGateway)
	}
}

func (r *relayed) pump(from, to net.Conn, note func(packets.ControlPacket) (pass bool)) {
	defer to.Close()
	for in := bufio.NewReader(from); ; {
		packet, err := packets.ReadPacket(in)
		if err != nil {
			return
		}
		pass := false
		r.stall.RLock()
		r.locked(func() { pass = note(packet) })
		r.stall.RUnlock()
		if pass {
			_ = packet.Write(to) // reading goes on, so that all that the gateway wrote is noted
		}
	}
}

func idIn(payload []byte) string {
	var message struct{ ID string }
	_ = json.Unmarshal(payload, &message)
	return message.ID
}

func (r *relayed) fromBroker(packet packets.ControlPacket) bool {
	switch packet := packet.(type) {
	case *packets.PubackPacket:
		if event, is := r.events[packet.MessageID]; is {
			r.delivered = append(r.delivered, event)
			delete(r.events, packet.MessageID)
		}
	case *packets.PublishPacket:
		if r.requests[packet.MessageID] = idIn(packet.Payload); r.shuffling {
			again := packet.Copy() // with QoS 0
			r.held = append(r.held, func() { _ = packet.Write(r.gateway) }, func() { _ = again.Write(r.gateway) })
			return false
		}
	}
	return true
}

func (r *relayed) fromGateway(packet packets.ControlPacket) bool {
	switch packet := packet.(type) {
	case *packets.PubackPacket:
		r.request(r.requests[packet.MessageID])
	case *packets.PublishPacket:
		var event api.Event
		if strings.Contains(packet.TopicName, "/reply/") {
			r.request(idIn(packet.Payload)).replies[string(packet.Payload)] = true
		} else if strings.Contains(packet.TopicName, "/event/") && json.Unmarshal(packet.Payload, &event) == nil {
			r.events[packet.MessageID] = event
		}
	}
	return true
}

func (r *relayed) request(id string) *takenRequest {
	key := takenKey{r.life, id}
	if r.taken[key] == nil {
		r.taken[key] = &takenRequest{at: time.Now(), replies: map[string]bool{}}
	}
	return r.taken[key]
}

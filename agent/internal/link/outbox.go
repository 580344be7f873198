package link

import (
	"context"
	"slices"
	"sync"

	mqtt "github.com/eclipse/paho.mqtt.golang"
)

const (
	maxQueued      = 1024
	maxQueuedBytes = 8 << 20
	// window is how many messages may await their acknowledgement. Mosquitto allows 20.
	window = 16
)

// Outbox queues messages in order until a broker has acknowledged them, across
// connections. When it is full it drops the oldest message of the topic that
// takes the most room, so that one flood does not push out everything else.
type Outbox struct {
	dropped func(topic string)

	mu       sync.Mutex
	added    chan struct{} // wakes the latest sender, and none that was left behind
	queue    []Message
	inFlight []Message      // sent, and not yet acknowledged
	load     map[string]int // room taken, by topic
	total    int
}

// NewOutbox returns an empty outbox. dropped hears of each message that is lost.
func NewOutbox(dropped func(topic string)) *Outbox {
	return &Outbox{dropped: dropped, load: map[string]int{}}
}

// room makes a small message count as its share of the bytes, which gives one bound for both limits.
func (m Message) room() int {
	if m.Delivered != nil {
		return 0
	}
	return max(len(m.Topic)+len(m.Payload), maxQueuedBytes/maxQueued)
}

// Add queues a message without blocking. A retained one replaces any that waits for the same topic.
func (o *Outbox) Add(m Message) {
	o.mu.Lock()
	for m.Retained && o.load[m.Topic] > 0 {
		o.removeOldest(m.Topic)
	}
	o.insert(len(o.queue), m)
	var lost []string
	for o.total > maxQueuedBytes {
		heaviest := m.Topic
		for topic, load := range o.load {
			if load > o.load[heaviest] {
				heaviest = topic
			}
		}
		o.removeOldest(heaviest)
		lost = append(lost, heaviest)
	}
	select {
	case o.added <- struct{}{}:
	default:
	}
	o.mu.Unlock()
	for _, topic := range lost {
		o.dropped(topic)
	}
}

func (o *Outbox) insert(at int, m Message) {
	o.queue = slices.Insert(o.queue, at, m)
	o.load[m.Topic] += m.room()
	o.total += m.room()
}

func (o *Outbox) removeOldest(topic string) Message {
	i := slices.IndexFunc(o.queue, func(m Message) bool { return m.Topic == topic })
	m := o.queue[i]
	o.queue = slices.Delete(o.queue, i, i+1)
	o.total -= m.room()
	if o.load[topic] -= m.room(); o.load[topic] == 0 {
		delete(o.load, topic)
	}
	return m
}

// take moves the next message in flight. Like settle, it does nothing for a connection that is lost.
func (o *Outbox) take(conn *Conn) (Message, bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if len(o.queue) == 0 || conn.Err() != nil {
		return Message{}, false
	}
	m := o.removeOldest(o.queue[0].Topic)
	o.inFlight = append(o.inFlight, m)
	return m, true
}

// settle forgets the oldest message in flight.
func (o *Outbox) settle(conn *Conn) {
	var delivered func()
	o.mu.Lock()
	if conn.Err() == nil {
		delivered = o.inFlight[0].Delivered
		o.inFlight = slices.Delete(o.inFlight, 0, 1)
	}
	o.mu.Unlock()
	if delivered != nil {
		delivered()
	}
}

// Pump publishes until the connection is lost, or until ctx has ended and all is
// acknowledged. Whatever was not acknowledged stays for the next connection.
func (o *Outbox) Pump(ctx context.Context, conn *Conn) {
	// paho may hold the sender long after a loss (see [Conn.call]), and the next connection must not wait for that.
	finished, added := make(chan struct{}), make(chan struct{}, 1)
	o.mu.Lock()
	o.added = added
	o.mu.Unlock()
	go func() {
		defer close(finished)
		o.sendAll(ctx, conn, added)
	}()
	select {
	case <-finished:
	case <-conn.Lost():
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	for i, m := range o.inFlight {
		o.insert(i, m)
	}
	o.inFlight = nil
}

func (o *Outbox) sendAll(ctx context.Context, conn *Conn, added <-chan struct{}) {
	var tokens []mqtt.Token
	for conn.Err() == nil {
		finishing := ctx.Err() != nil
		for len(tokens) < window {
			m, ok := o.take(conn)
			if !ok {
				break
			}
			tokens = append(tokens, conn.send(m))
		}
		var acknowledged <-chan struct{}
		stop := ctx.Done()
		if len(tokens) > 0 {
			acknowledged, stop = tokens[0].Done(), nil
		} else if finishing {
			return
		}
		select {
		case <-acknowledged:
			if err := tokens[0].Error(); err != nil {
				conn.Abort(err)
				return
			}
			o.settle(conn)
			tokens = slices.Delete(tokens, 0, 1)
		case <-conn.Lost():
		case <-added:
		case <-stop:
		}
	}
}

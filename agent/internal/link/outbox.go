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
	added   chan struct{}

	mu    sync.Mutex
	queue []Message
	load  map[string]int // room taken, by topic
	total int
}

// NewOutbox returns an empty outbox. dropped hears of each message that is lost.
func NewOutbox(dropped func(topic string)) *Outbox {
	return &Outbox{dropped: dropped, added: make(chan struct{}, 1), load: map[string]int{}}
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
	o.mu.Unlock()
	for _, topic := range lost {
		o.dropped(topic)
	}
	select {
	case o.added <- struct{}{}:
	default:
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

func (o *Outbox) take() (Message, bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if len(o.queue) == 0 {
		return Message{}, false
	}
	return o.removeOldest(o.queue[0].Topic), true
}

type unacknowledged struct {
	message Message
	token   mqtt.Token
}

// Pump publishes until the connection is lost, or until ctx has ended and all is
// acknowledged. Whatever was not acknowledged stays for the next connection.
func (o *Outbox) Pump(ctx context.Context, conn *Conn) {
	var sent []unacknowledged
	defer func() {
		o.mu.Lock()
		defer o.mu.Unlock()
		for i, u := range sent {
			o.insert(i, u.message)
		}
	}()
	for {
		finishing := ctx.Err() != nil
		for len(sent) < window {
			m, ok := o.take()
			if !ok {
				break
			}
			sent = append(sent, unacknowledged{m, conn.send(m)})
		}
		var acknowledged <-chan struct{}
		stop := ctx.Done()
		if len(sent) > 0 {
			acknowledged, stop = sent[0].token.Done(), nil
		} else if finishing {
			return
		}
		select {
		case <-acknowledged:
			if err := sent[0].token.Error(); err != nil {
				conn.Abort(err)
				return
			}
			if delivered := sent[0].message.Delivered; delivered != nil {
				delivered()
			}
			sent = slices.Delete(sent, 0, 1)
		case <-conn.Lost():
			return
		case <-o.added:
		case <-stop:
		}
	}
}

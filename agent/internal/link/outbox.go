package link

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	mqtt "github.com/eclipse/paho.mqtt.golang"
)

const (
	maxQueued      = 1024
	maxQueuedBytes = 8 << 20
	// window is how many messages may await their acknowledgement. Mosquitto allows 20.
	window = 16

	// maxTries is how many connections may end under one message alone.
	// One that is kept until delivery gets twice as many.
	maxTries = 3
	// keptPause is how long kept messages wait after one was given up,
	// so that a broker that refuses them all leaves time for others.
	keptPause = time.Minute
)

var (
	// ErrNoRoom reports a message that had to make room for others.
	ErrNoRoom = errors.New("too many messages wait for the broker")
	// ErrNotTaken reports a message under which the connection ended again and again.
	// MQTT 3.1.1 gives a broker no other way to refuse one.
	ErrNotTaken = errors.New("the broker does not take it")
)

// outbox queues messages in order until a broker has acknowledged them, across
// connections. When it is full it drops the oldest message of the topic that
// takes the most room, so that one flood does not push out everything else.
//
// Messages that were in flight when a connection ended are sent again one at a
// time, which finds one that the broker will not take.
type outbox struct {
	lost  func(Message, error)
	sizes *sizes

	mu       sync.Mutex
	added    chan struct{} // wakes the latest sender, and none that was left behind
	queue    []parcel
	inFlight []parcel       // sent, and not yet acknowledged
	load     map[string]int // room taken, by topic
	total    int
	// keptWaitUntil ends a keptPause.
	keptWaitUntil time.Time
}

// parcel is a message with the record of its delivery.
type parcel struct {
	Message
	// suspect is set once it was in flight at a loss, and tries counts those at which it was alone.
	suspect bool
	tries   int
	sent    time.Time
	// triedOnMain is set once it has come back from a second connection.
	triedOnMain bool
}

func newOutbox(lost func(Message, error), known *sizes) *outbox {
	return &outbox{lost: lost, sizes: known, load: map[string]int{}}
}

// room makes a small message count as its share of the bytes, which gives one bound for both limits.
func (m Message) room() int {
	if m.isKept() {
		return 0
	}
	return max(m.size(), maxQueuedBytes/maxQueued)
}

// add queues a message without blocking. A retained one replaces any that waits for the same topic.
// A kept one drops no other, so its caller may hold locks.
func (o *outbox) add(p parcel) {
	o.mu.Lock()
	for p.Retained && o.load[p.Topic] > 0 {
		old := o.remove(o.oldestOn(p.Topic))
		p.suspect = old.suspect
		p.tries = old.tries
	}
	o.insert(len(o.queue), p)
	var dropped []Message
	for !p.isKept() && o.total > maxQueuedBytes {
		dropped = append(dropped, o.remove(o.oldestOn(o.heaviestTopic())).Message)
	}
	select {
	case o.added <- struct{}{}:
	default:
	}
	o.mu.Unlock()
	for _, m := range dropped {
		o.lost(m, ErrNoRoom)
	}
}

// holds reports whether such a message waits or is in flight.
func (o *outbox) holds(such func(parcel) bool) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return slices.ContainsFunc(o.queue, such) || slices.ContainsFunc(o.inFlight, such)
}

func (o *outbox) isEmpty() bool { return !o.holds(always) }

// takeOut removes the waiting messages that are picked. pick is asked in their order.
func (o *outbox) takeOut(pick func(parcel) bool) (taken []parcel) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for i := 0; i < len(o.queue); {
		if pick(o.queue[i]) {
			taken = append(taken, o.remove(i))
		} else {
			i++
		}
	}
	return taken
}

func always(parcel) bool { return true }

func (o *outbox) heaviestTopic() (heaviest string) {
	for topic, load := range o.load {
		if load > o.load[heaviest] {
			heaviest = topic
		}
	}
	return heaviest
}

func (o *outbox) oldestOn(topic string) int {
	return slices.IndexFunc(o.queue, func(p parcel) bool { return p.Topic == topic })
}

func (o *outbox) insert(at int, p parcel) {
	o.queue = slices.Insert(o.queue, at, p)
	o.load[p.Topic] += p.room()
	o.total += p.room()
}

func (o *outbox) remove(at int) parcel {
	p := o.queue[at]
	o.queue = slices.Delete(o.queue, at, at+1)
	o.total -= p.room()
	o.load[p.Topic] -= p.room()
	if o.load[p.Topic] == 0 {
		delete(o.load, p.Topic)
	}
	return p
}

// take moves the next message in flight, if it may go now. Like settle, it does nothing for a connection that is lost.
func (o *outbox) take(conn *Conn) (Message, bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	keptWait := !o.keptWaitUntil.IsZero() && time.Now().Before(o.keptWaitUntil)
	next := slices.IndexFunc(o.queue, func(p parcel) bool { return !keptWait || !p.isKept() })
	if next < 0 || conn.Err() != nil || !o.mayJoinFlight(o.queue[next]) {
		return Message{}, false
	}
	p := o.remove(next)
	p.sent = time.Now()
	o.inFlight = append(o.inFlight, p)
	return p.Message, true
}

func (o *outbox) mayJoinFlight(p parcel) bool {
	return len(o.inFlight) == 0 || len(o.inFlight) < window && !p.goesAlone() && !o.inFlight[0].goesAlone()
}

func (p parcel) goesAlone() bool { return p.suspect || p.isLarge() }

// settle forgets the oldest message in flight.
func (o *outbox) settle(conn *Conn) {
	o.mu.Lock()
	if conn.Err() != nil {
		o.mu.Unlock()
		return
	}
	p := o.inFlight[0]
	o.inFlight = slices.Delete(o.inFlight, 0, 1)
	o.mu.Unlock()
	o.sizes.noteTaken(p.size())
	if p.Acknowledged != nil {
		p.Acknowledged(time.Since(p.sent))
	}
	if p.isKept() {
		p.Delivered()
	}
}

// pump publishes until the connection is lost, or until ctx has ended and all is
// acknowledged. Whatever was not acknowledged stays for the next connection.
func (o *outbox) pump(ctx context.Context, conn *Conn) {
	// paho may hold the sender long after a loss (see [Conn.start]), and the next connection must not wait for that.
	finished := make(chan struct{})
	added := make(chan struct{}, 1)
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
	if m, refused := o.takeBack(conn.Err()); refused {
		o.sizes.noteRefused(m.size())
		err := fmt.Errorf("%w: the connection ended each time that its %d bytes were sent", ErrNotTaken, len(m.Payload))
		o.lost(m, err)
	}
}

// takeBack queues again what was in flight at a loss, unless it is a message that has had its tries.
func (o *outbox) takeBack(cause error) (_ Message, refused bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	flight := o.inFlight
	o.inFlight = nil
	if _, ours := errors.AsType[*ClogError](cause); len(flight) == 1 && !ours {
		p := &flight[0]
		p.tries++
		if p.isKept() && p.tries >= 2*maxTries {
			o.keptWaitUntil = time.Now().Add(keptPause)
			return p.Message, true
		}
		if !p.isKept() && p.tries >= maxTries {
			return p.Message, true
		}
	}
	for i, p := range flight {
		o.sizes.noteInFlightAtLoss(p.size())
		p.suspect = true
		o.insert(i, p)
	}
	return Message{}, false
}

func (o *outbox) sendAll(ctx context.Context, conn *Conn, added <-chan struct{}) {
	var tokens []mqtt.Token
	pauseOver := o.endOfKeptPause()
	for conn.Err() == nil {
		finishing := ctx.Err() != nil
		for m, ok := o.take(conn); ok; m, ok = o.take(conn) {
			tokens = append(tokens, conn.send(m))
		}
		var acknowledged <-chan struct{}
		stop := ctx.Done()
		if len(tokens) > 0 {
			acknowledged = tokens[0].Done()
			stop = nil
		} else if finishing {
			return
		}
		select {
		case <-acknowledged:
			if err := tokens[0].Error(); err != nil {
				conn.Abort(fmt.Errorf("%w: %w", ErrLost, err))
				return
			}
			o.settle(conn)
			tokens = slices.Delete(tokens, 0, 1)
		case <-conn.Lost():
		case <-added:
		case <-pauseOver:
		case <-stop:
		}
	}
}

func (o *outbox) endOfKeptPause() <-chan time.Time {
	o.mu.Lock()
	defer o.mu.Unlock()
	return time.After(time.Until(o.keptWaitUntil))
}

package link

import (
	"fmt"
	"slices"
	"sync"
	"time"

	mqtt "github.com/eclipse/paho.mqtt.golang"
)

const (
	// slowestLine is, in bytes a second, what a line is taken to carry where its progress cannot be seen, as
	// behind a proxy. It leaves a line of 64 kbit/s a third for headers and losses.
	slowestLine = 5000

	checkEvery = 5 * time.Second
	pingAfter  = 14 * time.Second
	// maxSilence is how long the broker may say nothing, once all that we sent can have reached it.
	maxSilence = 30 * time.Second
	// maxOpenPings is those of four hours, for a broker that talks and answers none.
	maxOpenPings = 1024
)

var (
	errSilent  = fmt.Errorf("%w: it has not answered for %v", ErrLost, maxSilence)
	errIgnored = fmt.Errorf("%w: it answers pings, and does not acknowledge a message", ErrLost)
)

// TimeToCross is how long so many bytes take on the slowest line.
func TimeToCross(size int) time.Duration { return time.Duration(size) * time.Second / slowestLine }

// watchdog ends a connection that makes no progress. It stands in for paho's keep-alive, which takes a large
// packet on a slow line for a dead link, and which sends no second ping
// while the first one's answer is stuck behind one.
type watchdog struct {
	conn *Conn

	taken int64
	// arrival is when the bytes that the peer has taken will have reached the broker, at the latest.
	arrival time.Time
	// awaited is the oldest unacknowledged message, which has been the oldest since awaitedSince.
	awaited      mqtt.Token
	awaitedSince time.Time
}

func (w *watchdog) run() {
	ticker := time.NewTicker(checkEvery)
	defer ticker.Stop()
	pingsDue := make(chan struct{})
	defer close(pingsDue)
	go func() { // a write blocks while a large packet is on its way
		for range pingsDue {
			_, _ = w.conn.stream.Write(pingPacket) // a failure shows in reading too
		}
	}()
	for {
		select {
		case <-ticker.C:
		case <-w.conn.Lost():
			return
		}
		if err := w.check(time.Now()); err != nil {
			w.conn.Abort(err)
			return
		}
		if w.needsPing() {
			select {
			case pingsDue <- struct{}{}:
			default:
			}
		}
	}
}

func (w *watchdog) check(now time.Time) error {
	oldest, size := w.conn.unacknowledged.summary()
	if oldest != w.awaited {
		w.awaited = oldest
		w.awaitedSince = now
	}
	delivery := w.conn.line.delivery()
	w.noteProgress(now, delivery.taken, size)
	pings := w.conn.stream.pingState()
	switch {
	case delivery.unanswered >= maxSilence, len(pings.open) > maxOpenPings:
		return errSilent
	case now.Sub(latest(w.conn.line.lastHeard(), w.arrival)) >= maxSilence:
		return errSilent
	case w.awaited != nil && pings.lastAnswered.Sub(w.awaitedSince) >= networkTimeout:
		return errIgnored
	}
	return nil
}

// noteProgress allows time for large packets alone, so that small ones cannot keep a dead link alive.
func (w *watchdog) noteProgress(now time.Time, taken int64, unacknowledged int) {
	fresh := int(taken - w.taken)
	w.taken = taken
	switch {
	case unacknowledged <= largePayload:
		w.arrival = time.Time{}
	case fresh > largePayload/32: // pings are no progress
		w.arrival = latest(w.arrival, now).Add(TimeToCross(fresh))
	}
	if limit := now.Add(TimeToCross(unacknowledged)); w.arrival.After(limit) {
		w.arrival = limit
	}
}

func (w *watchdog) needsPing() bool {
	pings := w.conn.stream.pingState()
	if time.Since(pings.lastWrite) >= pingAfter {
		return true
	}
	isSilent := time.Since(w.conn.line.lastHeard()) >= pingAfter
	suspicious := isSilent || w.awaited != nil && time.Since(w.awaitedSince) >= networkTimeout
	return suspicious && time.Since(pings.lastSent) >= pingAfter
}

func latest(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

// unacknowledged lists the messages that the broker has not acknowledged, oldest first.
type unacknowledged struct {
	mu   sync.Mutex
	sent []sentMessage
}

type sentMessage struct {
	token mqtt.Token
	size  int
}

func (m sentMessage) isAcknowledged() bool { return isDone(m.token) && m.token.Error() == nil }

func isDone(token mqtt.Token) bool {
	select {
	case <-token.Done():
		return true
	default:
		return false
	}
}

func (u *unacknowledged) add(token mqtt.Token, size int) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.sent = slices.DeleteFunc(u.sent, sentMessage.isAcknowledged)
	u.sent = append(u.sent, sentMessage{token, size})
}

func (u *unacknowledged) summary() (oldest mqtt.Token, size int) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.sent = slices.DeleteFunc(u.sent, sentMessage.isAcknowledged)
	for _, m := range u.sent {
		size += m.size
	}
	if len(u.sent) > 0 {
		oldest = u.sent[0].token
	}
	return oldest, size
}

func (u *unacknowledged) largest() (size int) {
	u.mu.Lock()
	defer u.mu.Unlock()
	for _, m := range u.sent {
		if !m.isAcknowledged() {
			size = max(size, m.size)
		}
	}
	return size
}

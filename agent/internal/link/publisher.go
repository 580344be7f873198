package link

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"
)

const (
	// refusalMemory is how long a retained message is not tried again.
	refusalMemory = 10 * time.Minute
	// stopPatience is how long large messages may go on at the end.
	stopPatience = 1500 * time.Millisecond
)

var errStopping = errors.New("the gateway is stopping")

// Publisher delivers a gateway's messages across connections.
//
// Large messages go over a second connection, which lasts only while there are any. So they hold up no small one on
// a slow line, and a broker that hangs up on one takes nothing else with it. Once a connection has ended under a size
// that the broker had not taken before, all such sizes go that way. Where a broker allows no second connection, they
// take their turn on the first.
type Publisher struct {
	main, bulk *outbox
	sizes      sizes
	lost       func(Message, error)
	// open ends with Close.
	open  context.Context
	close context.CancelFunc

	mu   sync.Mutex
	conn *Conn // the latest first connection
	// carried is there while large messages are being sent, and is closed afterwards.
	carried chan struct{}
	// evictions counts the second connections in a row at whose login the first has ended.
	evictions int
	// No second one is tried before aloneUntil.
	aloneUntil time.Time
	// refusals has the retained messages that were given up, by topic. Each new connection would send them again.
	refusals map[string]refusal
}

type refusal struct {
	size  int
	until time.Time
	cause error
}

// NewPublisher returns one with nothing to send.
// lost hears of each message that is given up, before its Undeliverable does.
func NewPublisher(lost func(Message, error)) *Publisher {
	p := &Publisher{lost: lost, refusals: map[string]refusal{}}
	p.main = newOutbox(p.giveUp, &p.sizes)
	p.bulk = newOutbox(p.giveUp, &p.sizes)
	p.open, p.close = context.WithCancel(context.Background())
	return p
}

// Add queues a message without blocking. A retained one replaces any that waits for the same topic.
func (p *Publisher) Add(m Message) {
	if cause := p.earlierRefusal(m); cause != nil {
		m.undeliverable(cause)
		return
	}
	if p.needsBulk(m) || p.open.Err() == nil && p.bulk.holds(m.follows) {
		p.bulk.add(parcel{Message: m})
		p.startCarrying()
		return
	}
	p.main.add(parcel{Message: m})
}

func (p *Publisher) needsBulk(m Message) bool {
	if m.Retained || m.isKept() || p.open.Err() != nil {
		return false
	}
	// A small one takes the risk before it waits minutes behind a large one.
	return m.isLarge() || p.sizes.isRisky(m.size()) && !p.bulk.holds(parcel.isLarge)
}

// moveRisksToBulk keeps what may have ended the first connection from ending the next.
func (p *Publisher) moveRisksToBulk() {
	var picked []parcel
	pick := func(next parcel) bool {
		if !p.needsBulk(next.Message) && !slices.ContainsFunc(picked, next.follows) {
			return false
		}
		picked = append(picked, next)
		return true
	}
	for _, risk := range p.main.takeOut(pick) {
		p.bulk.add(risk)
	}
}

// Pump publishes until the connection is lost, or until ctx has ended and all is
// acknowledged. Whatever was not acknowledged stays for the next connection.
func (p *Publisher) Pump(ctx context.Context, conn *Conn) {
	p.mu.Lock()
	p.conn = conn
	p.mu.Unlock()
	p.startCarrying()
	p.main.pump(ctx, conn)
	p.moveRisksToBulk()
}

// Close gives up the large messages that do not get through at once. Small ones can still be sent.
func (p *Publisher) Close() {
	defer time.AfterFunc(stopPatience, p.close).Stop()
	for carried := p.closeIfIdle(); carried != nil; carried = p.closeIfIdle() {
		<-carried
	}
	for _, left := range p.bulk.takeOut(always) {
		p.giveUp(left.Message, errStopping)
	}
}

// Discard is for the end, when no connection will follow. It reports the replies that nobody will get.
func (p *Publisher) Discard() {
	p.Close()
	for _, left := range p.main.takeOut(func(left parcel) bool { return !left.isKept() && !left.Retained }) {
		p.lost(left.Message, errStopping)
	}
}

func (p *Publisher) closeIfIdle() (carried <-chan struct{}) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.carried == nil {
		p.close()
	}
	return p.carried
}

func (p *Publisher) giveUp(m Message, cause error) {
	if m.Retained && errors.Is(cause, ErrNotTaken) {
		p.mu.Lock()
		p.refusals[m.Topic] = refusal{size: len(m.Payload), until: time.Now().Add(refusalMemory), cause: cause}
		p.mu.Unlock()
	}
	p.lost(m, cause)
	m.undeliverable(cause)
}

func (p *Publisher) earlierRefusal(m Message) error {
	if !m.Retained {
		return nil
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if r := p.refusals[m.Topic]; len(m.Payload) >= r.size && time.Now().Before(r.until) {
		return r.cause
	}
	return nil
}

package link

import (
	"context"
	"errors"
	"sync"
	"time"
)

const (
	// bulkRetryPause lies between two connections for one large message.
	bulkRetryPause = 250 * time.Millisecond
	// A first connection that ends within evictionWindow of a second one's login counts as thrown out by it.
	// No second one is then tried for evictionMemory.
	evictionWindow = 2 * time.Second
	evictionMemory = time.Hour
	// refusalMemory is how long a retained message is not tried again.
	refusalMemory = 10 * time.Minute
	// stopPatience is how long large messages may go on at the end.
	stopPatience = 1500 * time.Millisecond
)

var errStopping = errors.New("the gateway is stopping")

// Publisher delivers a gateway's messages across connections.
//
// Large messages go over a second connection, which lasts only while there are any. So they hold up no small one on
// a slow line, and a broker that hangs up on one takes nothing else with it. Where a broker allows no second
// connection, they take their turn on the first.
type Publisher struct {
	main, bulk *outbox
	lost       func(Message, error)
	// open ends with Close.
	open  context.Context
	close context.CancelFunc

	mu   sync.Mutex
	conn *Conn // the latest first connection
	// carried is there while large messages are being sent, and is closed afterwards.
	carried chan struct{}
	evicted time.Time
	// refusals has the retained messages that were given up, by topic. Each new connection would send them again.
	refusals map[string]refusal
}

type refusal struct {
	size  int
	until time.Time
	cause error
}

// NewPublisher returns one with nothing to send. lost hears of each message that is given up, before its Undeliverable does.
func NewPublisher(lost func(Message, error)) *Publisher {
	p := &Publisher{lost: lost, refusals: map[string]refusal{}}
	p.main = newOutbox(p.giveUp)
	p.bulk = newOutbox(p.giveUp)
	p.open, p.close = context.WithCancel(context.Background())
	return p
}

// Add queues a message without blocking. A retained one replaces any that waits for the same topic.
func (p *Publisher) Add(m Message) {
	if cause := p.earlierRefusal(m); cause != nil {
		m.undeliverable(cause)
		return
	}
	switch {
	case m.isLarge() && (p.bulk.addCopy(m) || p.main.addCopy(m)):
	case p.belongsInBulk(m):
		p.bulk.add(parcel{Message: m})
		p.startCarrying()
	default:
		p.main.add(parcel{Message: m})
	}
}

func (p *Publisher) belongsInBulk(m Message) bool {
	if m.Retained || m.isKept() || p.open.Err() != nil {
		return false
	}
	return m.isLarge() || m.Series != "" && p.bulk.holds(func(other parcel) bool { return other.Series == m.Series })
}

// Pump publishes until the connection is lost, or until ctx has ended and all is
// acknowledged. Whatever was not acknowledged stays for the next connection.
func (p *Publisher) Pump(ctx context.Context, conn *Conn) {
	p.mu.Lock()
	p.conn = conn
	p.mu.Unlock()
	p.startCarrying()
	p.main.pump(ctx, conn)
}

// Close gives up the large messages that do not get through at once. Small ones can still be sent.
func (p *Publisher) Close() {
	defer time.AfterFunc(stopPatience, p.close).Stop()
	for carried := p.closeIfIdle(); carried != nil; carried = p.closeIfIdle() {
		<-carried
	}
	for _, left := range p.bulk.takeAll() {
		p.giveUp(left.Message, errStopping)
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

func (p *Publisher) startCarrying() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.carried != nil || !p.canCarry() {
		return
	}
	p.carried = make(chan struct{})
	go func() {
		for first := p.nextRound(); first != nil; first = p.nextRound() {
			p.carryBeside(first)
		}
	}()
}

// canCarry needs the mutex.
func (p *Publisher) canCarry() bool {
	return p.open.Err() == nil && p.conn != nil && p.conn.Err() == nil && !p.bulk.isEmpty()
}

func (p *Publisher) nextRound() (first *Conn) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.canCarry() {
		return p.conn
	}
	close(p.carried)
	p.carried = nil
	return nil
}

// carryBeside sends large messages over one second connection, until it is lost or none is left.
func (p *Publisher) carryBeside(first *Conn) {
	second := p.dialBeside(first)
	if second == nil {
		p.moveBulkToMain(first)
		return
	}
	defer second.Close()
	defer context.AfterFunc(p.open, func() { second.Abort(errStopping) })()
	untilEmpty, cancel := context.WithCancel(p.open)
	cancel()
	p.bulk.pump(untilEmpty, second)
	if second.Err() != nil {
		select {
		case <-time.After(bulkRetryPause):
		case <-p.open.Done():
		}
	}
}

func (p *Publisher) dialBeside(first *Conn) *Conn {
	p.mu.Lock()
	evicted := !p.evicted.IsZero() && time.Since(p.evicted) < evictionMemory
	p.mu.Unlock()
	if evicted {
		return nil
	}
	second, err := first.dialSecond(p.open)
	if err != nil {
		return nil
	}
	stopWatching := context.AfterFunc(first.alive, func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		p.evicted = time.Now()
	})
	time.AfterFunc(evictionWindow, func() { stopWatching() })
	return second
}

func (p *Publisher) moveBulkToMain(first *Conn) {
	if first.Err() != nil || p.open.Err() != nil { // then the failure says nothing about second connections
		return
	}
	for _, waiting := range p.bulk.takeAll() {
		p.main.add(parcel{Message: waiting.Message, copies: waiting.copies})
	}
}

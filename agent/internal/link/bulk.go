package link

import (
	"context"
	"fmt"
	"time"
)

// This is a [Publisher]'s second connection.

const (
	// bulkRetryPause lies between two connections for one message.
	bulkRetryPause = 250 * time.Millisecond
	// After bulkDials failures beside a first connection that lasts, no second is tried for dialMemory.
	bulkDials     = 4
	bulkDialPause = 700 * time.Millisecond
	dialMemory    = time.Minute
	// A first connection that ends within evictionWindow of a second one's login may have been thrown out by it.
	// After maxEvictions of those in a row, no second one is tried for evictionMemory.
	evictionWindow = time.Second
	maxEvictions   = 2
	evictionMemory = time.Hour
)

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
		if p.isAlone() {
			p.moveBulkToMain()
		}
		return
	}
	defer second.Close()
	defer context.AfterFunc(p.open, func() { second.Abort(errStopping) })()
	untilEmpty, cancel := context.WithCancel(p.open)
	cancel()
	p.bulk.pump(untilEmpty, second)
	if second.Err() != nil {
		p.pause(bulkRetryPause)
	}
}

func (p *Publisher) pause(length time.Duration) {
	select {
	case <-time.After(length):
	case <-p.open.Done():
	}
}

func (p *Publisher) dialBeside(first *Conn) *Conn {
	for dials := 1; !p.isAlone() && first.Err() == nil && p.open.Err() == nil; dials++ {
		second, err := first.dialSecond(p.open)
		switch {
		case err == nil:
			p.watchForEviction(first)
			return second
		case dials < bulkDials:
			p.pause(bulkDialPause)
		case first.Err() == nil:
			p.mu.Lock()
			p.aloneUntil = time.Now().Add(dialMemory)
			p.mu.Unlock()
		}
	}
	return nil
}

func (p *Publisher) isAlone() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return time.Now().Before(p.aloneUntil)
}

func (p *Publisher) watchForEviction(first *Conn) {
	stopWatching := context.AfterFunc(first.alive, func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		p.evictions++
		if p.evictions >= maxEvictions {
			p.aloneUntil = time.Now().Add(evictionMemory)
		}
	})
	time.AfterFunc(evictionWindow, func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		if stopWatching() {
			p.evictions = 0
		}
	})
}

// moveBulkToMain spares the only connection a size that the broker has just refused.
func (p *Publisher) moveBulkToMain() {
	for _, waiting := range p.bulk.takeOut(always) {
		if p.sizes.isHopeless(waiting.size()) {
			err := fmt.Errorf("%w: it has just hung up on about these %d bytes, or fewer",
				ErrNotTaken, len(waiting.Payload))
			p.giveUp(waiting.Message, err)
			continue
		}
		if !waiting.triedOnMain { // the tries so far may have been evictions
			waiting.tries = 0
		}
		waiting.triedOnMain = true
		p.main.add(waiting)
	}
}

// Package repeats remembers recent requests, so that one that comes again gets
// its first reply and runs nothing. QoS 1 repeats requests, and so do clients
// that missed a reply.
//
// The memory is bounded. Under pressure it lets go of old replies first and of
// the requests themselves last, always from the client that holds the most. The
// sequence counter still keeps a forgotten scenario from running twice.
package repeats

import (
	"crypto/sha256"
	"sync"
	"time"
)

const (
	// Window is how long after its reply a request is remembered.
	Window = 60 * time.Second

	maxRequests   = 8192
	maxReplyBytes = 4 << 20
	// maxWaiters bounds the copies of one reply that repeats can ask for in the meantime.
	maxWaiters = 8
)

// Verdict says what to do with a request.
type Verdict int

const (
	// New means: run it, and give its reply to [Ticket.Finish].
	New Verdict = iota
	// Running means that the first copy's reply is still being made, or on its way.
	Running
	// Answered comes with the first reply, and its ticket.
	Answered
	// Forgotten means that the request was answered and the reply is no longer held.
	Forgotten
	// Conflict means that the id was used for other bytes.
	Conflict
)

type digest [16]byte

func digestOf(data []byte) digest {
	sum := sha256.Sum256(data)
	return digest(sum[:len(digest{})])
}

// Memory is safe for concurrent use. Its zero value is ready.
type Memory struct {
	mu       sync.Mutex
	clients  map[string]*ledger
	requests int
	bytes    int
	sweeper  *time.Timer
}

// ledger holds one client's requests.
type ledger struct {
	byID     map[digest]*Ticket
	answered []*Ticket // oldest first
	emptied  int       // how many of them, from the start, have lost their reply
	bytes    int
}

// Ticket is a request that is remembered.
type Ticket struct {
	memory      *Memory
	ledger      *ledger
	id, payload digest
	waiters     int
	copying     bool
	reply       []byte
	sessionID   string
	answeredAt  time.Time
}

// Begin looks a request up. The number of clients must be bounded by the caller.
func (m *Memory) Begin(client, id string, payload []byte) (verdict Verdict, ticket *Ticket, reply []byte) {
	key := digestOf([]byte(id))
	content := digestOf(payload)
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.clients == nil {
		m.clients = map[string]*ledger{}
	}
	l := m.clients[client]
	if l == nil {
		l = &ledger{byID: map[digest]*Ticket{}}
		m.clients[client] = l
	}
	m.expire(l)
	switch first := l.byID[key]; {
	case first == nil:
		ticket = &Ticket{memory: m, ledger: l, id: key, payload: content}
		l.byID[key] = ticket
		return New, ticket, nil
	case first.payload != content:
		return Conflict, nil, nil
	case first.answeredAt.IsZero():
		first.waiters = min(first.waiters+1, maxWaiters)
		return Running, nil, nil
	case first.reply == nil:
		return Forgotten, nil, nil
	default:
		return Answered, first, first.reply
	}
}

// Finish stores the reply and returns how many have asked for it. A nil ticket gives 1.
// The window starts now, so it is for when the reply has left.
func (t *Ticket) Finish(reply []byte) (copies int) {
	if t == nil {
		return 1
	}
	m := t.memory
	l := t.ledger
	m.mu.Lock()
	defer m.mu.Unlock()
	t.reply = reply
	t.answeredAt = time.Now()
	l.answered = append(l.answered, t)
	l.bytes += len(reply)
	m.bytes += len(reply)
	m.requests++
	for m.bytes > maxReplyBytes {
		m.dropReply(m.greediest(func(l *ledger) int { return l.bytes }))
	}
	if m.requests > maxRequests {
		m.dropRequest(m.greediest(func(l *ledger) int { return len(l.answered) }))
	}
	if m.sweeper == nil {
		m.sweeper = time.AfterFunc(Window+time.Second, m.sweep)
	}
	return 1 + t.waiters
}

// SetSession notes the session that the reply is about, which a sealed reply does not show. It does nothing on nil.
func (t *Ticket) SetSession(id string) {
	if t == nil {
		return
	}
	t.memory.mu.Lock()
	defer t.memory.mu.Unlock()
	t.sessionID = id
}

// Session returns what [Ticket.SetSession] was given.
func (t *Ticket) Session() string {
	t.memory.mu.Lock()
	defer t.memory.mu.Unlock()
	return t.sessionID
}

// BeginCopy reports whether to send the reply of an answered request again. While one
// copy is on its way, further repeats wait for it.
func (t *Ticket) BeginCopy() bool {
	t.memory.mu.Lock()
	defer t.memory.mu.Unlock()
	if t.copying {
		t.waiters = min(t.waiters+1, maxWaiters)
		return false
	}
	t.copying = true
	t.waiters = 0
	return true
}

// EndCopy returns how many repeats have waited.
func (t *Ticket) EndCopy() (waiters int) {
	t.memory.mu.Lock()
	defer t.memory.mu.Unlock()
	t.copying = false
	return t.waiters
}

// sweep keeps card data from lingering in an idle gateway's memory.
func (m *Memory) sweep() {
	m.mu.Lock()
	defer m.mu.Unlock()
	for client, l := range m.clients {
		m.expire(l)
		if len(l.byID) == 0 {
			delete(m.clients, client)
		}
	}
	m.sweeper = nil
	if m.requests > 0 {
		m.sweeper = time.AfterFunc(Window/4, m.sweep)
	}
}

func (m *Memory) expire(l *ledger) {
	for len(l.answered) > 0 && time.Since(l.answered[0].answeredAt) > Window {
		m.dropRequest(l)
	}
}

func (m *Memory) greediest(holds func(*ledger) int) *ledger {
	var most *ledger
	for _, l := range m.clients {
		if most == nil || holds(l) > holds(most) {
			most = l
		}
	}
	return most
}

func (m *Memory) dropReply(l *ledger) {
	t := l.answered[l.emptied]
	l.bytes -= len(t.reply)
	m.bytes -= len(t.reply)
	t.reply = nil
	l.emptied++
}

func (m *Memory) dropRequest(l *ledger) {
	if l.emptied == 0 {
		m.dropReply(l)
	}
	delete(l.byID, l.answered[0].id)
	l.answered[0] = nil
	l.answered = l.answered[1:]
	l.emptied--
	m.requests--
}

package client

import (
	"crypto/rand"
	"sync"
	"time"

	"apdugate/agent/internal/repeats"
)

const maxNonces = 1 << 14

// nonces keep a sealed request fresh whose id is its caller's choice. Within the gateway's window a repeat has the
// same bytes. Later it is a new request, which no reply that the broker has kept can answer.
type nonces struct {
	mu   sync.Mutex
	byID map[replyKey]*nonce
}

type nonce struct {
	text     string
	answered bool
	// until is zero while the first exchange is under way.
	until time.Time
}

func (n *nonce) hasExpired() bool { return !n.until.IsZero() && time.Now().After(n.until) }

// take returns the nonce for an exchange, and what to call at that exchange's end.
func (ns *nonces) take(id replyKey) (text string, end func(answered bool)) {
	ns.mu.Lock()
	defer ns.mu.Unlock()
	n := ns.byID[id]
	if n == nil || n.hasExpired() {
		ns.makeRoom()
		n = &nonce{text: rand.Text()}
		ns.byID[id] = n
	}
	return n.text, func(answered bool) {
		ns.mu.Lock()
		defer ns.mu.Unlock()
		if !n.answered {
			n.answered = answered
			n.until = time.Now().Add(repeats.Window)
		}
	}
}

// makeRoom may forget nonces that are still of use. A repeat then gets 4000 from the gateway, and runs nothing.
func (ns *nonces) makeRoom() {
	if ns.byID == nil {
		ns.byID = map[replyKey]*nonce{}
	}
	if len(ns.byID) < maxNonces {
		return
	}
	for id, n := range ns.byID {
		if n.hasExpired() {
			delete(ns.byID, id)
		}
	}
	for id := range ns.byID {
		if len(ns.byID) <= maxNonces*3/4 {
			return
		}
		delete(ns.byID, id)
	}
}

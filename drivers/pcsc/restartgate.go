package pcsc

import (
	"fmt"
	"sync"
	"time"

	"apdugate/drivers"
)

// stoppedWithin is above the time that systemd gives a service to stop.
const stoppedWithin = 2 * time.Minute

var errRestarting = fmt.Errorf("%w, for which pcscd is restarted", drivers.ErrRecovering)

// restartGate keeps connections and a restart of pcscd apart. A connection
// goes first, unless the restart has begun.
type restartGate struct {
	folder restartFolder

	mu          sync.Mutex
	connections int
	// preempted is set once a connection has withdrawn the request.
	preempted bool
	// takenSince bounds the wait for a unit that has died and left its file.
	takenSince time.Time
}

func (g *restartGate) enter() error {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.folder.withdrawRequest() {
		g.preempted = true
	}
	switch {
	case !g.folder.has(takenFile):
		g.takenSince = time.Time{}
	case g.takenSince.IsZero():
		g.takenSince = time.Now()
	}
	if !g.takenSince.IsZero() && time.Since(g.takenSince) < stoppedWithin {
		return errRestarting
	}
	g.connections++
	return nil
}

func (g *restartGate) leave() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.connections--
}

func (g *restartGate) isIdle() bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.connections == 0
}

// request returns errInUse while a connection is open.
func (g *restartGate) request() error {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.connections > 0 {
		return errInUse
	}
	g.preempted = false
	g.takenSince = time.Time{}
	return g.folder.request()
}

// endRequest returns nil if the unit has taken it, and errInUse if a connection came first.
func (g *restartGate) endRequest() error {
	g.mu.Lock()
	defer g.mu.Unlock()
	switch {
	case g.preempted:
		return errInUse
	case g.folder.withdrawRequest():
		return errNotTaken
	}
	return nil
}

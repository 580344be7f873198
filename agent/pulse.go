package agent

import (
	"cmp"
	"time"

	"apdugate/agent/internal/stall"
)

const (
	// linkBeat is how often the loop of a live connection shows that it turns.
	linkBeat = 20 * time.Second
	// loopSlack is on top of a loop's own waits, for a machine that is busy.
	loopSlack = 40 * time.Second
)

type pulses struct{ link, receiving stall.Detector }

// Stalled says which of the agent's loops has stopped turning, or returns nil.
// A broker or reader that is away is no stall. It blocks if the agent is deadlocked.
func (a *Agent) Stalled() error {
	_ = a.status()
	return cmp.Or(a.pulses.link.Check("the link to the broker"), a.pulses.receiving.Check("the handling of requests"), a.engine.Stalled())
}

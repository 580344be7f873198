package agent_test

import (
	"context"
	"sync"
	"testing"
	"time"

	"apdugate/drivers/sim"
)

// slowStarter takes its time over its first command.
type slowStarter struct {
	sim.Card
	first sync.Once
}

func (c *slowStarter) Process(ctx context.Context, command []byte) []byte {
	c.first.Do(func() { time.Sleep(200 * time.Millisecond) })
	return c.Card.Process(ctx, command)
}

func TestToolWaitsForACardThatIsBeingIdentified(t *testing.T) {
	g := start(t, "[cards]", withMaintenance)
	l := g.lend("back")
	g.back.Insert(&slowStarter{Card: must(sim.NewEGK())})
	l.want(time.Minute, "10 = 3B90.*")
}

package doctor

import (
	"cmp"
	"slices"

	"apdugate/agent/config"
)

// checkAgentIsCurrent comes last, because all other checks go by the files and not by what the agent has made of them.
func (e *exam) checkAgentIsCurrent() {
	if e.agent == nil {
		return
	}
	const mendThenRestart = "mend what else fails here, if anything" + thenRestart
	c := e.check("agent")
	if link := e.agent.Broker; !link.Connected && !e.isBeingEvicted() {
		c.fail("it is not connected to the broker: "+cmp.Or(link.Error, "it has only just started"), mendThenRestart)
	}
	waitsForTools := slices.ContainsFunc(e.config.Readers, func(r config.Reader) bool { return r.Driver == config.SEACL })
	if len(e.agent.Readers) == 0 && !waitsForTools {
		c.fail("it has no reader", mendThenRestart)
	}
	if i := slices.IndexFunc(e.agent.Files, config.Stamp.IsOutdated); i >= 0 {
		c.warn(e.agent.Files[i].Path+" has changed since the agent read it", restart)
	}
}

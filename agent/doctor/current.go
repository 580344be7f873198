package doctor

import (
	"cmp"
	"slices"
	"time"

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
	isSEACL := func(r config.Reader) bool { return r.Driver == config.SEACL }
	waitsForTools := slices.ContainsFunc(e.config.Readers, isSEACL)
	if len(e.agent.Readers) == 0 && !waitsForTools {
		c.fail("it has no reader", mendThenRestart)
	}
	if path := e.changedFile(); path != "" {
		c.warn(path+" has changed since the agent read it", restart)
	}
}

// changedFile goes by the clock only for a file of which the agent has no stamp, as an older one has none.
func (e *exam) changedFile() string {
	now := time.Now()
	read := now.Add(-e.agent.SettingsAge)
	for _, file := range e.config.Stamps(e.Path) {
		i := slices.IndexFunc(e.agent.Files, func(known config.Stamp) bool { return known.Path == file.Path })
		if i >= 0 && !e.agent.Files[i].Equal(file) || i < 0 && file.Modified.After(read) && !file.Modified.After(now) {
			return file.Path
		}
	}
	return ""
}

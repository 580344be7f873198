package update

import (
	"context"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"apdugate/agent/config"
	"apdugate/cmd/apdugate/internal/systemd"
	"apdugate/firmware"
)

// slotNumbers end a PC/SC reader's name, and depend on the order in which readers were found.
var slotNumbers = regexp.MustCompile(` [0-9A-F]{2} [0-9A-F]{2}$`)

func (g *gateway) Health(ctx context.Context) firmware.Health {
	health := firmware.Health{Failure: g.failure(ctx)}
	status := g.status(ctx)
	if status == nil {
		return health
	}
	health.Run = status.BootID
	health.Version = status.Version
	health.Uptime = status.Uptime
	health.Broker = status.Broker.Connected
	var working []string
	for _, reader := range status.Readers {
		if reader.Fault == "" {
			working = append(working, reader.Name)
			health.Readers = append(health.Readers, slotNumbers.ReplaceAllString(reader.Name, ""))
		}
	}
	health.LacksReader = lacksReader(g.readers, working)
	return health
}

// lacksReader reports whether a [[reader]] block has none. That of a test tool comes and goes, and so does not count.
func lacksReader(blocks []config.Reader, working []string) bool {
	fromPCSC := slices.DeleteFunc(slices.Clone(working), func(name string) bool {
		return slices.ContainsFunc(blocks, func(block config.Reader) bool { return block.Name == name })
	})
	return slices.ContainsFunc(blocks, func(block config.Reader) bool {
		switch block.Driver {
		case config.SEACL:
			return false
		case config.PCSC:
			return !anyContains(fromPCSC, block.Match)
		default:
			return !slices.Contains(working, block.Name)
		}
	})
}

func anyContains(names []string, part string) bool {
	return slices.ContainsFunc(names, func(name string) bool {
		return strings.Contains(strings.ToLower(name), strings.ToLower(part))
	})
}

// failure asks systemd, since OnFailure= fires at other times from one of its versions to the next.
func (g *gateway) failure(ctx context.Context) string {
	unit, err := g.systemctl(ctx, "show", "--property=Result,NRestarts,ExecMainStatus", systemd.GatewayUnit)
	if err != nil {
		return ""
	}
	restartCount, _ := strconv.Atoi(systemd.Property(unit, "NRestarts"))
	wasRestarted := g.lastRestartCount != nil && restartCount > *g.lastRestartCount
	g.lastRestartCount = &restartCount
	switch systemd.Property(unit, "Result") {
	case "exit-code":
		return "it exited with status " + systemd.Property(unit, "ExecMainStatus")
	case "signal", "core-dump":
		return "it was killed by signal " + systemd.Property(unit, "ExecMainStatus")
	case "oom-kill":
		return "it ran out of memory"
	case "watchdog":
		return "it hung, and the watchdog ended it"
	case "timeout":
		return "it hung before it was ready"
	case "protocol":
		return "it exited before it was ready"
	}
	if wasRestarted {
		return "it stopped, and systemd had to start it again"
	}
	return ""
}

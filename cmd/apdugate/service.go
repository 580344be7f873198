package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"apdugate/agent/config"
	"apdugate/agent/control"
	"apdugate/firmware"
	"apdugate/scenario"
)

const (
	gatewayUnit = "apdugate.service"
	updaterUnit = "apdugate-update.service"

	// askPatience bounds a question to the agent, which answers at once if it is well.
	askPatience = 5 * time.Second
	// systemdPatience is above the unit's time to stop and to start.
	systemdPatience = 3 * time.Minute
)

func systemctl(ctx context.Context, args ...string) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, systemdPatience)
	defer cancel()
	output, err := exec.CommandContext(ctx, "systemctl", args...).CombinedOutput() //nolint:gosec // the arguments are our constants
	if err != nil {
		return "", fmt.Errorf("systemctl %s: %w: %s", args[0], err, strings.TrimSpace(string(output)))
	}
	return string(output), nil
}

// service is the gateway as the updater sees it, through systemd and the control socket.
type service struct {
	config, socket string
	readers        []config.Reader
	// restarts is systemd's count at the first look after Restart, or nil before that.
	restarts *int
}

// CheckRestart also has the agent read it all, since root can open files that the agent cannot.
func (s *service) CheckRestart(ctx context.Context) error {
	cfg, err := config.Load(s.config)
	if err == nil {
		_, err = makeDrivers(cfg)
	}
	if err == nil {
		_, err = control.Ask(ctx, s.socket, control.Request{Op: control.Reload}, 6*askPatience)
		if errors.Is(err, control.ErrNotRunning) || errors.Is(err, control.ErrNoAnswer) { // then a restart costs nothing
			return nil
		}
	}
	if err != nil {
		return fmt.Errorf("no version would start with this configuration: %s", scenario.MessageOf(err))
	}
	return nil
}

func (s *service) Try(ctx context.Context, file, version string) error {
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	run := func(args ...string) ([]byte, error) {
		return exec.CommandContext(ctx, firmware.System.Path(file), append(args, "--json", "--config", s.config)...).Output() //nolint:gosec // it is signed, and in root's folder
	}
	var says struct{ Version string }
	output, err := run("version")
	if err = cmp.Or(err, json.Unmarshal(output, &says)); err != nil {
		return fmt.Errorf("the new program does not run here: %w", err)
	} else if says.Version != version {
		return fmt.Errorf("the new program is version %.64q, and was signed as %s", says.Version, version)
	}
	if _, err := run("update", "status"); err != nil {
		return fmt.Errorf("the new program's updater does not work: %w", err)
	}
	return nil
}

func (s *service) Hold(ctx context.Context) (release func(), err error) {
	ctx, cancel := context.WithTimeout(ctx, askPatience)
	defer cancel()
	conn, err := control.Dial(ctx, s.socket)
	if err != nil {
		if errors.Is(err, control.ErrNotRunning) {
			return func() {}, nil
		}
		return nil, err
	}
	// An agent that hangs serves no session either.
	if _, err = conn.Do(ctx, control.Request{Op: control.Hold}); errors.Is(err, scenario.CodeLocked) {
		conn.Close()
		return nil, firmware.ErrBusy
	}
	return conn.Close, nil
}

func (s *service) Restart(ctx context.Context) {
	_, _ = systemctl(ctx, "restart", gatewayUnit) // Health finds the cause of a failure
	s.restarts = nil
}

// status is nil if the agent does not answer.
func (s *service) status(ctx context.Context) *control.Status {
	response, _ := control.Ask(ctx, s.socket, control.Request{Op: control.GetStatus}, askPatience)
	return response.Status
}

// isWanted goes by what every version of the agent tells.
func (s *service) isWanted(ctx context.Context, sequence uint64) bool {
	status := s.status(ctx)
	return status != nil && status.Broker.Connected && status.Update != nil && status.Update.Wants(sequence)
}

// slotNumbers end a PC/SC reader's name, and depend on the order in which readers were found.
var slotNumbers = regexp.MustCompile(` [0-9A-F]{2} [0-9A-F]{2}$`)

func (s *service) Health(ctx context.Context) firmware.Health {
	health := firmware.Health{Failure: s.failure(ctx)}
	status := s.status(ctx)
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
	health.LacksReader = lacksReader(s.readers, working)
	return health
}

// lacksReader reports whether a [[reader]] block has none. That of a test tool comes and goes, and so does not count.
func lacksReader(blocks []config.Reader, working []string) bool {
	fromPCSC := slices.DeleteFunc(slices.Clone(working), func(name string) bool {
		return slices.ContainsFunc(blocks, func(block config.Reader) bool { return block.Name == name })
	})
	return slices.ContainsFunc(blocks, func(block config.Reader) bool {
		if block.Driver == config.PCSC {
			return !slices.ContainsFunc(fromPCSC, func(name string) bool {
				return strings.Contains(strings.ToLower(name), strings.ToLower(block.Match))
			})
		}
		return block.Driver != config.SEACL && !slices.Contains(working, block.Name)
	})
}

// failure asks systemd, since OnFailure= fires at other times from one of its versions to the next.
func (s *service) failure(ctx context.Context) string {
	output, err := systemctl(ctx, "show", "--property=Result,NRestarts,ExecMainStatus", gatewayUnit)
	if err != nil {
		return ""
	}
	property := func(name string) string {
		_, rest, _ := strings.Cut("\n"+output, "\n"+name+"=")
		value, _, _ := strings.Cut(rest, "\n")
		return value
	}
	restarts, _ := strconv.Atoi(property("NRestarts"))
	before := cmp.Or(s.restarts, &restarts)
	s.restarts = &restarts
	switch property("Result") {
	case "exit-code":
		return "it exited with status " + property("ExecMainStatus")
	case "signal", "core-dump":
		return "it was killed by signal " + property("ExecMainStatus")
	case "oom-kill":
		return "it ran out of memory"
	case "watchdog":
		return "it hung, and the watchdog ended it"
	case "timeout":
		return "it hung before it was ready"
	case "protocol":
		return "it exited before it was ready"
	}
	if restarts > *before {
		return "it stopped, and systemd had to start it again"
	}
	return ""
}

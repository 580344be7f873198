package update

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os/exec"
	"time"

	"apdugate/agent/config"
	"apdugate/agent/control"
	"apdugate/cmd/apdugate/internal/agentctl"
	"apdugate/cmd/apdugate/internal/readers"
	"apdugate/cmd/apdugate/internal/systemd"
	"apdugate/firmware"
	"apdugate/scenario"
)

// gateway is the [firmware.Gateway] that runs under systemd.
type gateway struct {
	home       firmware.Home
	configFile string
	socket     string
	readers    []config.Reader
	systemctl  systemd.Command
	// lastRestartCount is nil until the first look after Restart.
	lastRestartCount *int
}

func (g *gateway) CheckRestart(ctx context.Context) error {
	if err := g.checkConfiguration(ctx); err != nil {
		return fmt.Errorf("no version would start with this configuration: %s", scenario.MessageOf(err))
	}
	return nil
}

// checkConfiguration also has the agent read it all, since root can open files that the agent cannot.
func (g *gateway) checkConfiguration(ctx context.Context) error {
	cfg, err := config.Load(g.configFile)
	if err != nil {
		return err
	}
	if _, err := readers.Drivers(cfg); err != nil {
		return err
	}
	_, err = control.Ask(ctx, g.socket, control.Request{Op: control.Reload}, agentctl.ReloadTimeout)
	if errors.Is(err, control.ErrNotRunning) || errors.Is(err, control.ErrNoAnswer) { // then a restart costs nothing
		return nil
	}
	return err
}

func (g *gateway) Try(ctx context.Context, file, version string) error {
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	actual, err := g.versionOf(ctx, file)
	if err != nil {
		return fmt.Errorf("the new program does not run here: %w", err)
	}
	if actual != version {
		return fmt.Errorf("the new program is version %.64q, and was signed as %s", actual, version)
	}
	if _, err := g.run(ctx, file, "update", "status"); err != nil {
		return fmt.Errorf("the new program's updater does not work: %w", err)
	}
	return nil
}

func (g *gateway) versionOf(ctx context.Context, file string) (string, error) {
	output, err := g.run(ctx, file, "version")
	if err != nil {
		return "", err
	}
	var answer struct{ Version string }
	err = json.Unmarshal(output, &answer)
	return answer.Version, err
}

func (g *gateway) run(ctx context.Context, file string, args ...string) ([]byte, error) {
	args = append(args, "--json", "--config", g.configFile)
	return exec.CommandContext(ctx, g.home.Path(file), args...).Output() //nolint:gosec // signed, and in root's folder
}

func (g *gateway) Hold(ctx context.Context) (release func(), err error) {
	ctx, cancel := context.WithTimeout(ctx, agentctl.AnswerTimeout)
	defer cancel()
	conn, err := control.Dial(ctx, g.socket)
	if errors.Is(err, control.ErrNotRunning) {
		return func() {}, nil
	}
	if err != nil {
		return nil, err
	}
	_, err = conn.Do(ctx, control.Request{Op: control.Hold})
	if errors.Is(err, scenario.CodeLocked) {
		conn.Close()
		return nil, firmware.ErrBusy
	}
	return conn.Close, nil // an agent that hangs serves no session either
}

func (g *gateway) Restart(ctx context.Context) {
	_, _ = g.systemctl(ctx, "restart", systemd.GatewayUnit) // Health finds the cause of a failure
	g.lastRestartCount = nil
}

// status is nil if the agent does not answer.
func (g *gateway) status(ctx context.Context) *control.Status {
	response, _ := control.Ask(ctx, g.socket, control.Request{Op: control.GetStatus}, agentctl.AnswerTimeout)
	return response.Status
}

// isWanted goes by what every version of the agent tells.
func (g *gateway) isWanted(ctx context.Context, sequence uint64) bool {
	status := g.status(ctx)
	return status != nil && status.Broker.Connected && status.Update != nil && status.Update.Wants(sequence)
}

package report

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"time"

	"github.com/pelletier/go-toml/v2"

	"apdugate/agent/config"
	"apdugate/cmd/apdugate/internal/systemd"
	"apdugate/cmd/internal/cli"
	"apdugate/scenario/text"
)

// maxOutput bounds what one program adds to the archive.
const maxOutput = 8 << 20

// part is one file of the archive.
type part struct {
	name string
	read func(context.Context) ([]byte, error)
}

func (s *Sources) parts() []part {
	return []part{
		{"doctor.txt", s.Findings},
		{"status.json", s.status},
		{"update.json", s.updateState},
		{"config.toml", s.settings},
		{"machine.txt", describeMachine},
		{"units.txt", s.units},
		{"journal.txt", s.journal},
	}
}

func (p part) collect(ctx context.Context) (name string, content []byte) {
	content, err := p.read(ctx)
	if err != nil {
		return p.name + ".error", fmt.Appendln(content, err)
	}
	return p.name, content
}

func (s *Sources) status(ctx context.Context) ([]byte, error) {
	status, err := s.Status(ctx)
	if err != nil {
		return nil, err
	}
	return json.MarshalIndent(status, "", "  ")
}

func (s *Sources) updateState(context.Context) ([]byte, error) {
	state, err := s.UpdateState()
	if err != nil {
		return nil, err
	}
	return json.MarshalIndent(state, "", "  ")
}

// settings writes the configuration anew, since people keep passwords in comments.
func (s *Sources) settings(context.Context) ([]byte, error) {
	cfg, err := config.Load(s.ConfigFile)
	if err != nil {
		return nil, err
	}
	if cfg.MQTT.ClientID != "" {
		cfg.MQTT.ClientID = removed
	}
	for _, path := range []*string{&cfg.MQTT.PasswordFile, &cfg.MQTT.Key, &cfg.ProxyPasswordFile} {
		if *path == "" {
			continue
		}
		if _, err := os.Stat(*path); err != nil { // it may be the secret itself
			*path = "NOT FOUND"
		}
	}
	return toml.Marshal(cfg)
}

func describeMachine(context.Context) ([]byte, error) {
	platform := runtime.GOOS + "/" + runtime.GOARCH
	facts := fmt.Appendf(nil, "apdugate %s, %s, %s\n", cli.Version(), runtime.Version(), platform)
	paths := []string{"/proc/device-tree/model", "/proc/version", "/proc/uptime", "/proc/loadavg", "/etc/os-release"}
	usbDevices, _ := filepath.Glob("/sys/bus/usb/devices/*/product")
	for _, path := range append(paths, usbDevices...) {
		if content, err := text.ReadFile(path); err == nil {
			facts = fmt.Appendf(facts, "\n%s:\n%s\n", path, bytes.Trim(content, "\x00\n"))
		}
	}
	return facts, nil
}

func (s *Sources) units(ctx context.Context) ([]byte, error) {
	return s.Run(ctx, "systemctl", "show",
		"--property=Id,ActiveState,SubState,Result,NRestarts,MemoryCurrent,ActiveEnterTimestamp,DropInPaths",
		systemd.GatewayUnit, systemd.UpdaterUnit, "pcscd.service")
}

func (s *Sources) journal(ctx context.Context) ([]byte, error) {
	return s.Run(ctx, "journalctl", "--no-pager", "--output=short-iso-precise", "--lines=5000",
		"--unit="+systemd.GatewayUnit, "--unit="+systemd.UpdaterUnit)
}

// RunProgram is the real [Sources.Run]. Of too long an output it keeps the end.
func RunProgram(ctx context.Context, program string, args ...string) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	command := exec.CommandContext(ctx, program, args...) //nolint:gosec // the arguments are our constants
	output, err := command.CombinedOutput()
	return output[max(len(output)-maxOutput, 0):], err
}

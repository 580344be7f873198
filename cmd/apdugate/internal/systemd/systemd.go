// Package systemd names what the Debian package gives systemd, and calls systemctl.
//
// Whoever calls systemctl takes a [Command], so that a test can stand in for it.
package systemd

import (
	"context"
	"fmt"
	"os/exec"
	"strings"
	"time"
)

// The names in the project's folder "systemd".
const (
	GatewayUnit = "apdugate.service"
	UpdaterUnit = "apdugate-update.service"
	ServiceUser = "apdugate"
)

// Timeout bounds one call. It is above the unit's time to stop and to start.
const Timeout = 3 * time.Minute

// Command runs systemctl with these arguments, and returns its output.
type Command func(ctx context.Context, args ...string) (string, error)

// Systemctl is the real [Command].
func Systemctl(ctx context.Context, args ...string) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, Timeout)
	defer cancel()
	command := exec.CommandContext(ctx, "systemctl", args...) //nolint:gosec // the arguments are our constants
	output, err := command.CombinedOutput()
	if err != nil {
		return "", fmt.Errorf("systemctl %s: %w: %s", args[0], err, strings.TrimSpace(string(output)))
	}
	return string(output), nil
}

// Property picks one value from the output of "systemctl show". It is empty if there is none.
func Property(output, name string) string {
	_, rest, _ := strings.Cut("\n"+output, "\n"+name+"=")
	value, _, _ := strings.Cut(rest, "\n")
	return value
}

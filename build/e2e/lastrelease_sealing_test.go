//go:build e2e

package e2e

import (
	"fmt"
	"testing"
)

// TestLastReleaseNeverServesAGatewayThatSeals is what a rollback meets.
func TestLastReleaseNeverServesAGatewayThatSeals(t *testing.T) {
	old := lastRelease(t)
	s := newSite(t)
	const firstStep = "apdugate enrol --config etc/config.toml --device gw-07 --broker mqtts://localhost --client practice " +
		"--ca pki/broker-ca.pem --anchor pki/signer-ca.pem"
	s.run(firstStep + " && apdugatectl pki device gw-07 --csr etc/device.csr")
	s.exits(0, "apdugate enrol --config etc/config.toml --cert gw-07.pem", "sealing on")

	// enrol and doctor tell such a program by this text. A later release has it, and reads the section.
	const knowsSealing = `grep -qF 'toml:"client_ca"' %s`
	s.exits(0, fmt.Sprintf(knowsSealing, "$(command -v apdugate)"))
	if _, err := try(t, s.dir, fmt.Sprintf(knowsSealing, old.gateway)); err != nil {
		s.exits(2, old.gateway+" run --config etc/config.toml", `unknown key "sealing"`)
		s.run(firstStep + " --no-sealing --force")
	}
	s.exits(1, old.gateway+" doctor --config etc/config.toml", "ok configuration")
}

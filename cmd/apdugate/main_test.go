package main

import (
	"os/exec"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"
)

func TestMain(m *testing.M) { testscript.Main(m, map[string]func(){"apdugate": main}) }

func TestLinksNoBrokerSimulatorOrSigner(t *testing.T) {
	packages, err := exec.CommandContext(t.Context(), "go", "list", "-deps", ".").Output()
	if err != nil || !strings.Contains(string(packages), "apdugate/drivers/pcsc") {
		t.Fatalf("go list: %v", err)
	}
	for _, unwanted := range []string{
		"nats-io", "apdugate/drivers/sim", "apdugate/scenario/sign\n", "apdugate/scenario/devpki", "certs/encrypted", "pkcs12",
	} {
		if strings.Contains(string(packages), unwanted) {
			t.Errorf("the gateway links %s", unwanted)
		}
	}
}

//go:build machine

// Package machine tests the Debian package on an emulated arm64 computer, with a real kernel, udev, systemd,
// polkit, pcscd and libccid, and with Mosquitto beside it. Readers and cards are simulated. Run it through
// build/test-machine.
//
// The first test of a run sets a gateway up as docs/operations.md says, and saves the machine. Each test starts
// from a copy of that, so they can run alone and in any order.
package machine

import (
	"testing"

	"apdugate/build/internal/harness"
)

func TestMain(m *testing.M) { harness.Main(m) }

func must[T any](value T, err error) T { return harness.Must(value, err) }

func wantText(t *testing.T, text string, parts ...string) {
	t.Helper()
	if !harness.Says(text, parts...) {
		t.Fatalf("want %q in:\n%s", parts, text)
	}
}

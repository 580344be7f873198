//go:build e2e

// Package e2e tests the built programs against real Mosquitto, pcscd and openssl.
// Only cards are simulated. Run it through build/test.
package e2e

import (
	"testing"

	"apdugate/build/internal/harness"
)

func TestMain(m *testing.M) { harness.Main(m) }

// Short names for what nearly every test here uses.
const (
	patience         = harness.Patience
	binariesVariable = harness.BinariesVariable
)

var (
	try       = harness.Try
	run       = harness.Run
	outside   = harness.Outside
	release   = harness.Release
	writeFile = harness.WriteFile
	asUser    = harness.AsUser
)

func must[T any](value T, err error) T { return harness.Must(value, err) }

func eventually(t *testing.T, what string, ready func() bool) {
	t.Helper()
	harness.Eventually(t, patience, what, ready)
}

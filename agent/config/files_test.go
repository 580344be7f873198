package config_test

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"apdugate/agent/config"
	"apdugate/scenario/certs"
	"apdugate/scenario/devpki"
)

func TestWhatCannotBeAnAnchorDoesNotSpoilItsBundle(t *testing.T) {
	ca, err := devpki.SelfSigned(devpki.CA("ca"))
	if err != nil {
		t.Fatal(err)
	}
	client, err := ca.Issue(devpki.Client("client"))
	if err != nil {
		t.Fatal(err)
	}
	path := filepath.Join(t.TempDir(), "bundle.pem")
	if err := os.WriteFile(path, slices.Concat(client.CertPEM(), ca.CertPEM()), 0o600); err != nil {
		t.Fatal(err)
	}
	var warning string
	anchors, err := config.ReadAnchors(certs.Reader{Warn: func(err error) { warning = err.Error() }}, path)
	if err != nil || len(anchors) != 1 || !anchors[0].Equal(ca.Cert) || !strings.Contains(warning, `"client" is not a CA`) {
		t.Errorf("%d anchors, %v, and the warning %q", len(anchors), err, warning)
	}
}

package config_test

import (
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

func TestSealing(t *testing.T) {
	const identity = "cert = 'device.pem'\nkey = 'device.key'\n[trust]"
	sealed := strings.Replace(minimal, "[trust]", identity, 1) + "\nsealed = true\n[sealing]\nclient_ca = ['clients.pem']\n"
	dir := t.TempDir()
	c, err := load(t, dir, sealed)
	if err != nil || !c.Access[0].Sealed || !slices.Equal(c.Sealing.ClientCA, []string{filepath.Join(dir, "clients.pem")}) {
		t.Fatalf("got %+v, %v", c, err)
	}
	if _, err := c.Sealing.ReadClientCAs(); err == nil || !strings.HasPrefix(err.Error(), "sealing.client_ca: ") {
		t.Errorf("a missing file: got %v", err)
	}
	if c, err := load(t, dir, minimal); err != nil || c.Sealing.IsOn() || c.Access[0].Sealed {
		t.Errorf("without the keys: got %+v, %v", c, err)
	}
	for _, c := range []struct{ from, to, want string }{
		{identity, "[trust]", "sealing.client_ca needs mqtt.cert and mqtt.key"},
		{"['clients.pem']", "[]", "[[access]] 1: sealed = true needs client_ca"},
		{"['clients.pem']", "'clients.pem'", "sealing.client_ca must be a list"},
		{"clients.pem", "-----BEGIN CERTIFICATE-----", "stands where its file's path belongs"},
		{"client_ca", "client_cas", `the nearest known key is "sealing.client_ca"`},
		{"= true", "= 'yes'", "access.sealed must be true or false"},
		{"sealed = true\n[sealing]", "[sealing]\nsealed = true", `the nearest known key is "access.sealed"`},
	} {
		if _, err := load(t, dir, strings.Replace(sealed, c.from, c.to, 1)); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("got %v\nwant %s", err, c.want)
		}
	}
}

package settings

import (
	"errors"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func write(t *testing.T, path, content string) string {
	t.Helper()
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func newHome(t *testing.T) string {
	t.Helper()
	home := t.TempDir()
	for _, variable := range []string{"HOME", "USERPROFILE", "XDG_CONFIG_HOME", "AppData"} {
		t.Setenv(variable, home)
	}
	return home
}

func TestKeysBecomeVariables(t *testing.T) {
	home := newHome(t)
	folder := t.TempDir()
	absolute := filepath.Join(t.TempDir(), "ca.pem")
	got, err := Read(write(t, filepath.Join(folder, "ctl.toml"), "\uFEFF"+`
broker = ["mqtts://a", "mqtts://b"]
alpn = "mqtt"
client = "practice"
allow_plaintext = true
ca = '`+absolute+`'
signer_cert = "signer.pem"
signer_key = "~/signer.key"
device = ""`))
	want := Variables{
		"APDUGATE_BROKER":          "mqtts://a,mqtts://b",
		"APDUGATE_ALPN":            "mqtt",
		"APDUGATE_CLIENT":          "practice",
		"APDUGATE_ALLOW_PLAINTEXT": "true",
		"APDUGATE_CA":              absolute,
		"APDUGATE_SIGNER_CERT":     filepath.Join(folder, "signer.pem"),
		"APDUGATE_SIGNER_KEY":      filepath.Join(home, "signer.key"),
	}
	if err != nil || !maps.Equal(got, want) {
		t.Errorf("got %v, %v", got, err)
	}
}

func TestOnlyTheUsualFileMayBeMissing(t *testing.T) {
	newHome(t)
	if got, err := Read(""); len(got) > 0 || err != nil {
		t.Errorf("without the usual file: %v, %v", got, err)
	}
	if _, err := Read(usualPath()); err == nil {
		t.Error("a file that is named may be missing")
	}
	write(t, usualPath(), `device = "gw-01"`)
	if got, err := Read(""); got["APDUGATE_DEVICE"] != "gw-01" {
		t.Errorf("with the usual file: %v, %v", got, err)
	}
	if err := errors.Join(os.Remove(usualPath()), os.Symlink("gone.toml", usualPath())); err != nil {
		t.Fatal(err)
	}
	if _, err := Read(""); err == nil {
		t.Error("a link that leads nowhere passes for no settings")
	}
}

func TestUnknownKeyIsRefused(t *testing.T) {
	_, err := Read(write(t, filepath.Join(t.TempDir(), "ctl.toml"), `signer-cert = "signer.pem"`))
	if err == nil || !strings.Contains(err.Error(), `unknown key "signer-cert"`) {
		t.Errorf("got %v", err)
	}
}

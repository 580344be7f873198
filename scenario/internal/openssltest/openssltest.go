// Package openssltest makes test files with the real openssl.
package openssltest

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// Folder is where scripts run.
type Folder struct {
	t    *testing.T
	path string
}

// New returns a folder with ca.pem, mid.pem and leaf.pem, each signed by the one before, and their keys.
// Without OpenSSL 3 the test is skipped, except in CI.
func New(t *testing.T) Folder {
	t.Helper()
	version, err := exec.Command("openssl", "version").Output()
	if (err != nil || !strings.HasPrefix(string(version), "OpenSSL 3")) && os.Getenv("CI") == "" {
		t.Skip("OpenSSL 3 is not installed")
	}
	f := Folder{t, t.TempDir()}
	f.Run(`new="openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
		$new -subj /CN=ca -keyout ca.key -out ca.pem
		$new -subj /CN=mid -keyout mid.key -out mid.pem -CA ca.pem -CAkey ca.key
		$new -subj /CN=leaf -keyout leaf.key -out leaf.pem -CA mid.pem -CAkey mid.key`)
	return f
}

// In returns the same folder for a subtest.
func (f Folder) In(t *testing.T) Folder { return Folder{t, f.path} }

// Path returns that of a file in the folder.
func (f Folder) Path(name string) string { return filepath.Join(f.path, name) }

// Run runs a shell script, which has to succeed.
func (f Folder) Run(script string) { f.Type("", script) }

// Type runs a script that has no terminal, so that openssl takes passwords from typed.
func (f Folder) Type(typed, script string) {
	f.t.Helper()
	command := exec.Command("sh", "-ec", script) //nolint:gosec // tests write the scripts
	command.Dir = f.path
	command.Stdin = strings.NewReader(typed)
	detach(command)
	if output, err := command.CombinedOutput(); err != nil {
		f.t.Fatalf("%s: %v\n%s", script, err, output)
	}
}

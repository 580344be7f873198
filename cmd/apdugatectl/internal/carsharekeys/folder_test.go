package carsharekeys

import (
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
)

func newFolder(t *testing.T) Folder {
	t.Helper()
	f := Folder(filepath.Join(t.TempDir(), "carshare"))
	if err := f.Create(); err != nil {
		t.Fatal(err)
	}
	return f
}

func TestNewTerminalsBelongToTheAuthority(t *testing.T) {
	f := newFolder(t)
	authority, err := f.Authority()
	if err != nil {
		t.Fatal(err)
	}
	for _, name := range terminalNames {
		if identity, err := f.Terminal(name); err != nil || !authority.Key.PublicKey.Equal(identity.Authority) {
			t.Errorf("%s is not the authority's: %v", name, err)
		}
		if info, err := os.Stat(f.path(name + ".key")); err != nil || info.Mode().Perm() != 0o600 && runtime.GOOS != "windows" {
			t.Errorf("the key of %s: %v, %v", name, info, err)
		}
	}
}

func TestTerminalOfVersion1OpensWithoutTheAuthoritysKey(t *testing.T) {
	f := Folder("testdata/format1")
	if _, err := f.Terminal("vehicle"); err != nil {
		t.Error(err)
	}
	if _, err := f.Authority(); err == nil {
		t.Error("the fixture holds the authority's key")
	}
}

func TestCreateWritesAllOrNothing(t *testing.T) {
	f := Folder(t.TempDir())
	if err := os.WriteFile(f.path("vehicle.cert"), []byte("mine"), 0o600); err != nil {
		t.Fatal(err)
	}
	err := f.Create()
	entries, _ := os.ReadDir(string(f))
	content, _ := os.ReadFile(f.path("vehicle.cert"))
	if err == nil || len(entries) != 1 || string(content) != "mine" {
		t.Errorf("got %v, with %v and %q", err, entries, content)
	}
}

func TestMixedUpFilesAreRefused(t *testing.T) {
	for words, move := range map[string]struct{ from, to string }{
		"is for another key":           {"reception.key", "vehicle.key"},
		"is not a " + certificateBlock: {"reception.key", "vehicle.cert"},
		"ca.pub":                       {"ca.pub", "elsewhere"},
	} {
		f := newFolder(t)
		if err := os.Rename(f.path(move.from), f.path(move.to)); err != nil {
			t.Fatal(err)
		}
		if _, err := f.Terminal("vehicle"); err == nil || !strings.Contains(err.Error(), words) {
			t.Errorf("got %v, want %q", err, words)
		}
	}
}

package socket_test

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"apdugate/agent/internal/socket"
)

func TestSocketInADeepFolder(t *testing.T) {
	folder := filepath.Join(t.TempDir(), strings.Repeat("deep", 50))
	path := filepath.Join(folder, "control.sock")
	wantAbsent := func(when string) {
		t.Helper()
		_, err := socket.Dial(t.Context(), path)
		if !errors.Is(err, fs.ErrNotExist) {
			t.Errorf("%s: got %v", when, err)
		}
	}
	wantAbsent("without the folder")
	if err := os.Mkdir(folder, 0o700); err != nil {
		t.Fatal(err)
	}
	listener, err := socket.Listen(t.Context(), path)
	if err != nil {
		t.Fatal(err)
	}
	conn, err := socket.Dial(t.Context(), path)
	if err != nil {
		t.Fatal(err)
	}
	conn.Close()
	listener.Close()
	wantAbsent("after closing")
}

func TestOverlongFileNameIsNamed(t *testing.T) {
	_, err := socket.Listen(t.Context(), filepath.Join(t.TempDir(), strings.Repeat("long", 30)))
	if !strings.Contains(fmt.Sprint(err), "too long for a socket") {
		t.Errorf("got %v", err)
	}
}

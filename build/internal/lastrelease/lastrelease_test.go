package lastrelease

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// outcome notes how a test would have ended.
type outcome struct {
	testing.TB
	said string
}

func (o *outcome) Skip(args ...any)  { o.said = "skip: " + fmt.Sprint(args...) }
func (o *outcome) Fatal(args ...any) { o.said = "fail: " + fmt.Sprint(args...) }

func TestThePageNamesARelease(t *testing.T) {
	if _, err := readName("../../.."); err != nil {
		t.Error(err)
	}
}

func TestAMissingReleaseIsNeverPassedOverInCI(t *testing.T) {
	const (
		named   = "The last release\nis commit `0123456789abcdef`.\n"
		missing = "the last release is not in this checkout's history: docs/development.md names 0123456789abcdef"
		unnamed = "fail: docs/development.md has to say"
	)
	for _, c := range []struct{ text, ci, want string }{
		{named, "", "skip: " + missing},
		{named, "true", "fail: " + missing},
		{"# Development\n", "", unnamed},
		{named + named, "", unnamed},
	} {
		checkout := t.TempDir()
		if err := os.Mkdir(filepath.Join(checkout, "docs"), 0o750); err != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(filepath.Join(checkout, page), []byte(c.text), 0o600); err != nil {
			t.Fatal(err)
		}
		t.Setenv("CI", c.ci)
		got := &outcome{TB: t}
		source(got, checkout, t.TempDir())
		if !strings.HasPrefix(got.said, c.want) {
			t.Errorf("with CI=%s and %q: got %q, want %q", c.ci, c.text, got.said, c.want)
		}
	}
}

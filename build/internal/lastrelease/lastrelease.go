// Package lastrelease gives tests the source of the release that docs/development.md names.
//
// The source comes from git's history. It is kept in the user's cache, under its commit, because Go's
// build cache knows a package by its folder.
package lastrelease

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

const page = "docs/development.md"

var (
	naming = regexp.MustCompile("The\\s+last\\s+release\\s+is\\s+commit\\s+`([0-9a-f]{7,40})`")

	errNoHistory = errors.New("the last release is not in this checkout's history")
)

// Source returns a folder with the release's files, for a test in a folder of build/. The test must not
// change them. Without the commit the test is skipped, except in CI.
func Source(t testing.TB) string {
	t.Helper()
	cache, err := os.UserCacheDir()
	if err != nil {
		t.Fatal(err)
	}
	return source(t, "../..", filepath.Join(cache, "apdugate-test"))
}

func source(t testing.TB, checkout, cache string) string {
	t.Helper()
	folder, err := fetch(checkout, cache)
	switch {
	case errors.Is(err, errNoHistory) && os.Getenv("CI") == "":
		t.Skip(err)
	case err != nil:
		t.Fatal(err)
	}
	return folder
}

func fetch(checkout, cache string) (folder string, err error) {
	name, err := readName(checkout)
	if err != nil {
		return "", err
	}
	found, err := git(checkout, "rev-parse", "--verify", name+"^{commit}")
	if err != nil {
		const hint = `hint: install git and use a whole clone; "git fetch --unshallow" completes a shallow one`
		return "", fmt.Errorf("%w: %s names %s: %w\n%s", errNoHistory, page, name, err, hint)
	}
	commit := strings.TrimSpace(string(found))
	folder = filepath.Join(cache, "release-"+commit)
	if exists(folder) {
		return folder, nil
	}
	archive, err := git(checkout, "archive", commit)
	if err != nil {
		return "", err
	}
	return folder, unpack(archive, folder)
}

func readName(checkout string) (string, error) {
	text, err := os.ReadFile(filepath.Join(checkout, page))
	if err != nil {
		return "", err
	}
	found := naming.FindAllSubmatch(text, -1)
	if len(found) != 1 {
		const sentence = "The last release is commit `HASH`"
		return "", fmt.Errorf("%s has to say %q once, not %d times", page, sentence, len(found))
	}
	return string(found[0][1]), nil
}

func git(checkout string, args ...string) ([]byte, error) {
	var complaint bytes.Buffer
	cmd := exec.Command("git", args...)
	cmd.Dir = checkout
	cmd.Stderr = &complaint
	output, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("git %s: %w: %s", args[0], err, bytes.TrimSpace(complaint.Bytes()))
	}
	return output, nil
}

// unpack gives the folder its name only once it is whole. Another run may be first to do so.
func unpack(archive []byte, folder string) error {
	if err := os.MkdirAll(filepath.Dir(folder), 0o750); err != nil {
		return err
	}
	partial, err := os.MkdirTemp(filepath.Dir(folder), "partial-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(partial)
	tar := exec.Command("tar", "-x", "-f", "-", "-C", partial)
	tar.Stdin = bytes.NewReader(archive)
	if output, err := tar.CombinedOutput(); err != nil {
		return fmt.Errorf("tar: %w: %s", err, output)
	}
	if err := os.Rename(partial, folder); err != nil && !exists(folder) {
		return err
	}
	return nil
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

//go:build e2e

package compat

import (
	"bytes"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/fstest"

	"apdugate/build/internal/lastrelease"
)

const apidiff = "golang.org/x/exp/cmd/apidiff@v0.0.0-20261211212107-2c960c75c82f"

// systems are those that the files of the module tell apart: Linux, another Unix, and the rest.
var systems = []string{"linux", "darwin", "windows"}

func TestAPIKeepsTheLastRelease(t *testing.T) {
	released := lastrelease.Source(t)
	for _, system := range systems {
		t.Run(system, func(t *testing.T) {
			if changes := incompatibleChanges(t, system, released, "../.."); changes != "" {
				t.Errorf("code that was written against the last release would break:\n%s", changes)
			}
		})
	}
}

func TestIncompatibleChangesAreFound(t *testing.T) {
	before := writeModule(t, map[string]string{
		"a/a.go":            "package a; func Kept() {}; func Removed() {}; func Changed(int) {}; type T struct{ F int }",
		"a/gone/gone.go":    "package gone",
		"a/internal/own.go": "package internal; func Own() {}",
		"b/b.go":            "package b",
		"b/b_windows.go":    "package b; func OnWindows() {}",
	})
	after := writeModule(t, map[string]string{
		"a/a.go":            "package a; func Kept() {}; func Added() {}; func Changed(string) {}; type T struct{}",
		"a/internal/own.go": "package internal",
		"b/b.go":            "package b",
	})
	const everywhere = `- ./a.Changed: changed from func(int) to func(string)
- ./a.Removed: removed
- ./a.T.F: removed
- package apdugate/a/gone: removed
`
	const onWindows = everywhere + "- ./b.OnWindows: removed\n"
	for system, want := range map[string]string{"linux": everywhere, "windows": onWindows} {
		if got := incompatibleChanges(t, system, before, after); got != want {
			t.Errorf("for %s, got:\n%swant:\n%s", system, got, want)
		}
	}
}

func writeModule(t *testing.T, sources map[string]string) string {
	module := fstest.MapFS{"go.mod": {Data: []byte("module apdugate\ngo 1.26\n")}}
	for name, source := range sources {
		module[name] = &fstest.MapFile{Data: []byte(source)}
	}
	folder := t.TempDir()
	must(0, os.CopyFS(folder, module))
	return folder
}

// incompatibleChanges returns apidiff's report, since its exit status is 0 whatever it has found.
func incompatibleChanges(t *testing.T, system, before, after string) string {
	t.Helper()
	var report strings.Builder
	exported := filepath.Join(t.TempDir(), "api")
	for _, tree := range importableTrees(t, before) {
		runAPIDiff(t, system, before, "-w", exported, tree)
		report.WriteString(runAPIDiff(t, system, after, "-incompatible", exported, tree))
	}
	return report.String()
}

// importableTrees returns the paths of the top folders that hold importable packages. apidiff gives up
// on a tree in which anything fails to build, and the programs are not made for every system.
func importableTrees(t *testing.T, module string) (trees []string) {
	t.Helper()
	for _, folder := range importablePackages(os.DirFS(module)) {
		top, _, _ := strings.Cut(folder, "/")
		trees = append(trees, path.Join("apdugate", top))
	}
	if len(trees) == 0 {
		t.Fatalf("%s has no importable package", module)
	}
	slices.Sort(trees)
	return slices.Compact(trees)
}

// runAPIDiff builds the tool for this machine, and has it read the module as another system would.
func runAPIDiff(t *testing.T, system, module string, args ...string) string {
	t.Helper()
	run := []string{"run", "-exec", "env CGO_ENABLED=0 GOOS=" + system, apidiff, "-m"}
	var complaints bytes.Buffer
	cmd := exec.CommandContext(t.Context(), "go", append(run, args...)...)
	cmd.Dir = module
	cmd.Stderr = &complaints
	report, err := cmd.Output()
	if err != nil {
		t.Fatalf("apidiff in %s: %v\n%s", module, err, &complaints)
	}
	return string(report)
}

// Package clitest runs the programs' text scripts.
package clitest

import (
	"errors"
	"maps"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/rogpeppe/go-internal/testscript"
	"golang.org/x/text/encoding/unicode"
)

// Commands are those that a script can use, by name.
type Commands = map[string]func(ts *testscript.TestScript, negated bool, args []string)

// Run runs the scripts in testdata. They can also use:
//
//	exits N PROGRAM ARGS…   checks an exit status
//	narrow                  checks that the last output fits 80 columns and has no colours
//	resave FILE             saves a file again as Windows would: UTF-16 with a BOM, and CRLF
func Run(t *testing.T, setup func(*testscript.Env) error, more Commands) {
	// Without this, each program that a script starts takes a second.
	os.Setenv("GORACE", "atexit_sleep_ms=0") //nolint:usetesting // the scripts run in parallel
	commands := Commands{"exits": exits, "narrow": narrow, "resave": resave}
	maps.Copy(commands, more)
	testscript.Run(t, testscript.Params{
		Dir: "testdata", Setup: setup, RequireExplicitExec: true,
		Cmds: commands,
	})
}

func exits(ts *testscript.TestScript, _ bool, args []string) {
	status := 0
	err := ts.Exec(args[1], args[2:]...)
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		status = exit.ExitCode()
	} else {
		ts.Check(err)
	}
	if strconv.Itoa(status) != args[0] {
		ts.Fatalf("the exit status is %d", status)
	}
}

func narrow(ts *testscript.TestScript, _ bool, _ []string) {
	for line := range strings.Lines(ts.ReadFile("stdout")) {
		// A path is never broken, and a test's are long.
		isTooLong := utf8.RuneCountInString(line) > 81 && !strings.Contains(line, os.TempDir())
		if isTooLong || strings.Contains(line, "\x1b") {
			ts.Fatalf("this line is too long, or coloured: %q", line)
		}
	}
}

func resave(ts *testscript.TestScript, _ bool, args []string) {
	encoder := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder()
	wide, err := encoder.String(strings.ReplaceAll(ts.ReadFile(args[0]), "\n", "\r\n"))
	ts.Check(err)
	ts.Check(os.WriteFile(ts.MkAbs(args[0]), []byte(wide), 0o600))
}

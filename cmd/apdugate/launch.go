package main

import (
	"fmt"
	"os"
	"strings"
	"syscall"

	"apdugate/firmware"
)

// packaged is where dpkg puts the program. Only that copy hands over, so a slot never does.
const packaged = "/usr/bin/apdugate"

// handOver replaces this process with the version that updates have installed,
// if there is one. Whatever changes versions runs from one that has proved itself.
//
// It goes by the first words alone, since a newer version has commands that this one cannot parse.
func handOver() {
	if self, _ := os.Executable(); self != packaged {
		return
	}
	command, subcommand := firstWords(os.Args[1:])
	if command == "reset-readers" { // the package's unit calls it, and a slot may be older than that
		return
	}
	// The way back must not depend on the version that is to be left.
	if command == "adopt-package" || command == "update" && (subcommand == "rollback" || firmware.System.HasRollbackOrder()) {
		return
	}
	slot, err := firmware.System.Store().Choose(command == "update")
	if err != nil {
		fmt.Fprintf(os.Stderr, "apdugate: %v\n", err)
	}
	if slot != "" {
		err = syscall.Exec(firmware.System.Path(slot), os.Args, os.Environ()) //nolint:gosec // root's own file, whose hash was just checked
		fmt.Fprintf(os.Stderr, "apdugate: the updated version does not start, so the package's runs: %v\n", err)
	}
}

func firstWords(args []string) (first, second string) {
	var words []string
	for i, arg := range args {
		if !strings.HasPrefix(arg, "-") && (i == 0 || args[i-1] != "--config") {
			words = append(words, arg)
		}
	}
	words = append(words, "", "")
	return words[0], words[1]
}

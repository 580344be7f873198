package main

import (
	"fmt"
	"os"
	"syscall"

	"apdugate/cmd/apdugate/internal/update"
	"apdugate/firmware"
)

// packagedPath is where dpkg puts the program. Only that copy starts another, so a slot's never does.
const packagedPath = "/usr/bin/apdugate"

// execInstalledVersion replaces this process with the version that updates have installed, if there is one.
func execInstalledVersion() {
	self, _ := os.Executable()
	if self != packagedPath {
		return
	}
	slot, damage := update.SlotToRun(firmware.System, os.Args[1:])
	if damage != nil {
		fmt.Fprintf(os.Stderr, "apdugate: %v\n", damage)
	}
	if slot == "" {
		return
	}
	path := firmware.System.Path(slot)
	err := syscall.Exec(path, os.Args, os.Environ()) //nolint:gosec // root's own file, whose hash was just checked
	fmt.Fprintf(os.Stderr, "apdugate: the updated version does not start, so the package's runs: %v\n", err)
}

// Broken is a release that fails in the way that the linker has put into fault.
package main

import (
	"os"
	"syscall"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"
)

var fault string

func main() {
	if os.Args[1] != "run" && (fault != "no-updater" || os.Args[1] != "update") {
		panic(syscall.Exec("/mnt/real", os.Args, os.Environ()))
	}
	switch fault {
	case "crash", "no-updater":
		panic("broken on purpose")
	case "hang-when-ready":
		_, _ = daemon.SdNotify(false, daemon.SdNotifyReady)
	case "no-broker": // the real thing, with a configuration that leads nowhere
		args := []string{"apdugate", "run", "--config", "/etc/apdugate/nowhere.toml"}
		panic(syscall.Exec("/mnt/real", args, os.Environ()))
	}
	time.Sleep(time.Hour)
}

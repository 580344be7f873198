package doctor

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"apdugate/firmware"
)

// leastFree is room for an update's download and its copy, and for the journal.
const leastFree = 64 << 20

func (e *exam) checkDisk() {
	c := e.check("disk")
	folder := e.config.StateDir
	free, readOnly, err := diskSpace(folder)
	for errors.Is(err, fs.ErrNotExist) && folder != filepath.Dir(folder) {
		folder = filepath.Dir(folder)
		free, readOnly, err = diskSpace(folder)
	}
	room := fmt.Sprintf("%d MiB are free in %s", free>>20, folder)
	switch {
	case err != nil:
		c.skip(err.Error())
	case readOnly:
		c.fail(folder+" is on a read-only file system", "if sudo dmesg shows I/O errors, replace the SD card; "+
			"if it is meant to be read-only, mount a writable partition there")
	case free < leastFree:
		c.fail("only "+room, "sudo journalctl --vacuum-size=32M && sudo apt clean")
	default:
		c.pass(room)
	}
}

// checkWhatLasts only warns, since a root that forgets is often chosen, to spare the SD card.
func (e *exam) checkWhatLasts() {
	const mount = "mount a writable partition at "
	c := e.check("disk")
	if _, err := os.Stat(string(e.Updates.Lasting)); err == nil { // only the package has an updater
		if err := e.Updates.CheckDisk(); err != nil {
			cause, fix, _ := strings.Cut(err.Error(), "; ")
			c.warn("every release is refused, for "+cause, fix)
		}
	}
	if err := firmware.CheckKeeps(e.config.StateDir); err != nil {
		c.warn(err.Error()+": a power cut loses the events that wait for the broker, "+
			"and the revocations that were seen", mount+e.config.StateDir)
	}
	folder := filepath.Dir(e.Path)
	if err := firmware.CheckKeeps(folder); err != nil {
		c.warn(err.Error()+": an enrolment, a new certificate or a change of the configuration does not last",
			"make such changes with the overlay switched off, or "+mount+folder)
	}
}

// checkPower reads the two places in which a Pi's kernel tells of it.
func (e *exam) checkPower() {
	const (
		lowNow       = 1 << 0
		lowSinceBoot = 1 << 16
	)
	const fix = "use the official power supply and a short cable, and put USB readers on a powered hub"
	read := func(name string) string {
		data, _ := fs.ReadFile(e.Sys, name) // what is missing says nothing
		return strings.TrimSpace(string(data))
	}
	var flags uint64
	files, _ := fs.Glob(e.Sys, "devices/platform/soc*/soc*:firmware/get_throttled")
	for _, file := range files {
		flags, _ = strconv.ParseUint(strings.TrimPrefix(read(file), "0x"), 16, 32)
	}
	sensors, _ := fs.Glob(e.Sys, "class/hwmon/hwmon*")
	sensors = slices.DeleteFunc(sensors, func(sensor string) bool { return read(sensor+"/name") != "rpi_volt" })
	c := e.check("power")
	switch {
	case len(files)+len(sensors) == 0:
		c.skip("this machine does not report under-voltage")
	case flags&lowNow != 0, len(sensors) > 0 && read(sensors[0]+"/in0_lcrit_alarm") == "1":
		c.fail("under-voltage: readers and the SD card may fail at any time", fix)
	case flags&lowSinceBoot != 0:
		c.warn("there has been under-voltage since the last boot", fix)
	default:
		c.pass("no under-voltage")
	}
}

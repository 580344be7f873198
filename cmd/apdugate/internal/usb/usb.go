// Package usb resets USB card readers, for firmware that hangs whatever pcscd does.
package usb

import (
	"fmt"
	"io/fs"
	"path"
	"strconv"
	"strings"
)

// smartCardClass is the interface class of a CCID reader, as sysfs writes it.
const smartCardClass = "0b"

// IdleReaders returns the device files of the CCID readers that nothing has claimed. sys is /sys.
// A device that a driver or program holds by any interface, such as a keyboard with a slot, is left out.
func IdleReaders(sys fs.FS) []string {
	var files []string
	buses, _ := fs.Glob(sys, "bus/usb/devices/*/busnum") // the pattern is well-formed
	for _, bus := range buses {
		device := path.Dir(bus)
		if !isIdleReader(sys, device) {
			continue
		}
		busNumber, busErr := strconv.Atoi(read(sys, bus))
		deviceNumber, deviceErr := strconv.Atoi(read(sys, device+"/devnum"))
		if busErr == nil && deviceErr == nil { // or it has just been unplugged
			files = append(files, fmt.Sprintf("/dev/bus/usb/%03d/%03d", busNumber, deviceNumber))
		}
	}
	return files
}

func isIdleReader(sys fs.FS, device string) bool {
	isReader := false
	classes, _ := fs.Glob(sys, device+":*/bInterfaceClass")
	for _, class := range classes {
		if _, err := fs.Lstat(sys, path.Dir(class)+"/driver"); err == nil {
			return false
		}
		isReader = isReader || read(sys, class) == smartCardClass
	}
	return isReader
}

func read(sys fs.FS, name string) string {
	content, _ := fs.ReadFile(sys, name)
	return strings.TrimSpace(string(content))
}

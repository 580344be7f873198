package usb

import (
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

// usbdevfsReset is _IO('U', 20) in linux/usbdevice_fs.h.
const usbdevfsReset = 'U'<<8 | 20

// Reset has a device's port signal a reset, after which the kernel sets the device up again.
func Reset(file string) error {
	device, err := os.OpenFile(file, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	defer device.Close()
	if err := unix.IoctlSetInt(int(device.Fd()), usbdevfsReset, 0); err != nil {
		return fmt.Errorf("resetting %s: %w", file, err)
	}
	return nil
}

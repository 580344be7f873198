// Package pins finds this machine's GPIO pins.
package pins

import (
	"fmt"
	"os"
	"strings"
	"sync"

	"periph.io/x/conn/v3/driver/driverreg"
	"periph.io/x/conn/v3/gpio"
	"periph.io/x/conn/v3/gpio/gpioreg"
	_ "periph.io/x/host/v3/gpioioctl" // pins through /dev/gpiochip*, which works alike on every Pi
)

// nullInput keeps descriptor 0 taken.
var nullInput *os.File

// Scan has to run before other files are opened. periph closes descriptor 0 when
// it meets a Pi's duplicate gpiochip, and later takes a 0 for "no descriptor".
var Scan = sync.OnceFunc(func() {
	_, _ = driverreg.Init() // a failure shows as a missing pin
	if nullInput, _ = os.Open(os.DevNull); nullInput != nil && nullInput.Fd() != 0 {
		nullInput.Close()
	}
})

// ByName returns a pin, without claiming it yet.
func ByName(name string) (gpio.PinIO, error) {
	Scan()
	if pin := gpioreg.ByName(strings.ToUpper(name)); pin != nil {
		return pin, nil
	}
	return nil, fmt.Errorf(`there is no pin %q; names are like "GPIO20", and the user has to be in the group "gpio"`, name)
}

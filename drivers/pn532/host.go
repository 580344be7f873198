package pn532

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strconv"

	"apdugate/drivers/internal/pins"

	"go.bug.st/serial"
	"periph.io/x/conn/v3/gpio"
	"periph.io/x/conn/v3/i2c"
	"periph.io/x/conn/v3/spi"
	"periph.io/x/host/v3/sysfs"
)

// Host opens ports and pins. A simulated chip is one.
// A pin that is an [io.Closer] is closed with the port.
type Host interface {
	OpenSPI(name string) (spi.PortCloser, error)
	OpenI2C(name string) (i2c.BusCloser, error)
	OpenUART(name string, mode *serial.Mode) (serial.Port, error)
	Pin(name string) (gpio.PinIO, error)
}

// machine opens device files at each attempt, where periph's registries would
// know only those that were there at the start.
type machine struct{ consoles consoles }

var (
	spiName = regexp.MustCompile(`(?i)^(?:SPI|/dev/spidev)(\d{1,3})\.(\d{1,2})$`)
	i2cName = regexp.MustCompile(`(?i)^(?:I2C-?|/dev/i2c-)(\d{1,3})$`)
)

func newMachine(config Config) (Host, error) {
	switch {
	case config.Bus == SPI && !spiName.MatchString(config.Port):
		return nil, fmt.Errorf(`%q is not an SPI port such as "SPI0.0"`, config.Port)
	case config.Bus == I2C && !i2cName.MatchString(config.Port):
		return nil, fmt.Errorf(`%q is not an I2C port such as "I2C1"`, config.Port)
	case config.Bus == UART && namesSPIOrI2C(filepath.Base(config.Port)):
		return nil, fmt.Errorf(`%q is not a serial port such as "/dev/ttyAMA0"`, filepath.Base(config.Port))
	}
	return machine{consoles{os.DirFS("/")}}, nil
}

func namesSPIOrI2C(port string) bool { return spiName.MatchString(port) || i2cName.MatchString(port) }

func numbersIn(pattern *regexp.Regexp, name string) (numbers [2]int) {
	for i, digits := range pattern.FindStringSubmatch(name)[1:] {
		numbers[i], _ = strconv.Atoi(digits)
	}
	return numbers
}

// checkDevice says how to cure the two usual causes, which periph's errors hide.
func checkDevice(path, ifMissing, group string) error {
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	if err == nil {
		return file.Close()
	}
	return explainOpen(err, path, ifMissing, group)
}

func explainOpen(err error, path, ifMissing, group string) error {
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("%s does not exist; %s", path, ifMissing)
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("%s may not be opened; the user has to be in the group %q", path, group)
	}
	return err
}

func (machine) OpenSPI(name string) (spi.PortCloser, error) {
	n := numbersIn(spiName, name)
	const ifMissing = "put dtparam=spi=on into config.txt and reboot"
	if err := checkDevice(fmt.Sprintf("/dev/spidev%d.%d", n[0], n[1]), ifMissing, "spi"); err != nil {
		return nil, err
	}
	return sysfs.NewSPI(n[0], n[1])
}

func (machine) OpenI2C(name string) (i2c.BusCloser, error) {
	n := numbersIn(i2cName, name)
	const ifMissing = "put dtparam=i2c_arm=on into config.txt and i2c-dev into /etc/modules, and reboot"
	if err := checkDevice(fmt.Sprint("/dev/i2c-", n[0]), ifMissing, "i2c"); err != nil {
		return nil, err
	}
	return sysfs.NewI2C(n[0])
}

// OpenUART leaves a login console alone, which would take our frames for typing.
func (m machine) OpenUART(name string, mode *serial.Mode) (serial.Port, error) {
	if err := m.consoles.login(terminalName(name)); err != nil {
		return nil, err
	}
	port, err := openSerial(name, mode)
	if err != nil {
		return nil, m.explainUART(err, name)
	}
	return port, nil
}

func (m machine) explainUART(err error, port string) error {
	if refusal, ok := errors.AsType[*serial.PortError](err); ok && refusal.Code() == serial.PermissionDenied {
		err = fs.ErrPermission
	}
	terminal := terminalName(port)
	if errors.Is(err, fs.ErrPermission) && m.consoles.isGivenToLogin(terminal) {
		return consoleError("a login console", terminal)
	}
	const ifMissing = "plug the adapter in, or switch the UART on in config.txt and reboot"
	if errors.Is(err, fs.ErrNotExist) {
		return explainOpen(err, port, ifMissing, "dialout")
	}
	if consoleErr := m.consoles.on(terminal); consoleErr != nil {
		return consoleErr
	}
	return explainOpen(err, port, ifMissing, "dialout")
}

// explainSilence adds what to check when the port opens and the chip does not answer.
func (c Config) explainSilence(err error) error {
	if m, isMachine := c.Host.(machine); isMachine && c.Bus == UART {
		if console := m.consoles.on(terminalName(c.Port)); console != nil {
			return console
		}
	}
	if c.ResetPin == "" {
		const ifHung = "if it has worked before, cut its power, and wire a reset_pin"
		return fmt.Errorf("%w; check %s; %s", err, buses[c.Bus].wiring, ifHung)
	}
	return fmt.Errorf("%w; check %s", err, buses[c.Bus].wiring)
}

func (machine) Pin(name string) (gpio.PinIO, error) { return pins.New(name), nil }

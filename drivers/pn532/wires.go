package pn532

import (
	"errors"
	"fmt"
	"io"
	"time"

	"periph.io/x/conn/v3/gpio"

	"apdugate/drivers/internal/pins"
)

// SamePin reports whether two names are ways to write one pin, as "GPIO20" and "bcm 20" are.
func SamePin(a, b string) bool { return a != "" && pins.Canonical(a) == pins.Canonical(b) }

func (c Config) checkPins() error {
	switch {
	case c.CSPin != "" && c.Bus != SPI:
		return errors.New(`cs_pin is only for the bus "spi"`)
	case SamePin(c.ResetPin, c.IRQPin):
		return errors.New("reset_pin and irq_pin are the same pin")
	case SamePin(c.CSPin, c.ResetPin), SamePin(c.CSPin, c.IRQPin):
		return errors.New("cs_pin is the same pin as reset_pin or irq_pin")
	}
	return nil
}

// wires are the optional pins beside a bus. Each may be nil.
type wires struct{ irq, chipSelect, reset gpio.PinIO }

// claimWires also resets the chip, if there is a pin for that.
func claimWires(config Config) (wires, error) {
	if config.Bus == UART {
		config.IRQPin = ""
	}
	var w wires
	for _, wire := range []struct {
		key, name string
		pin       *gpio.PinIO
		setUp     func(gpio.PinIO) error
	}{
		{"irq_pin", config.IRQPin, &w.irq, func(pin gpio.PinIO) error { return pin.In(gpio.PullUp, gpio.FallingEdge) }},
		{"cs_pin", config.CSPin, &w.chipSelect, func(pin gpio.PinIO) error { return pin.Out(gpio.High) }},
		{"reset_pin", config.ResetPin, &w.reset, pulseReset},
	} {
		if wire.name == "" {
			continue
		}
		pin, err := config.Host.Pin(wire.name)
		if err == nil {
			*wire.pin = pin
			err = wire.setUp(pin)
		}
		if err != nil {
			w.release()
			return wires{}, fmt.Errorf("%s: %w", wire.key, err)
		}
	}
	return w, nil
}

func pulseReset(pin gpio.PinIO) error {
	for _, level := range []gpio.Level{gpio.Low, gpio.High} {
		if err := pin.Out(level); err != nil {
			return err
		}
		time.Sleep(2 * wakeTime)
	}
	return nil
}

func (w wires) release() {
	for _, pin := range []gpio.PinIO{w.irq, w.chipSelect, w.reset} {
		if claimed, ok := pin.(io.Closer); ok {
			claimed.Close()
		}
	}
}

// wiredBus gives its pins up when it is closed.
type wiredBus struct {
	bus
	wires wires
}

func (b wiredBus) Close() error {
	defer b.wires.release()
	return b.bus.Close()
}

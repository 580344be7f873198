package pn532

import (
	"errors"
	"fmt"
	"io"
	"time"

	"periph.io/x/conn/v3/gpio"
)

// bus carries frames.
type bus interface {
	// wake rouses a sleeping chip. Whether it worked shows in the next command.
	wake()
	write(frame []byte) error
	// read returns what the chip sends next, or nil if nothing comes within wait.
	// It may cut that off after size bytes, or fill it up.
	read(wait time.Duration, size int) ([]byte, error)
	io.Closer
}

// errFrameLost is wrapped by a failed read of a frame that the chip may now think delivered.
var errFrameLost = errors.New("reading a frame failed")

// wakeTime is what the chip's oscillator needs, with a margin.
const wakeTime = 10 * time.Millisecond

var buses = map[Bus]struct {
	open func(host Host, port string, irq gpio.PinIn) (bus, error)
	// wiring is what to check when the port opens and the chip does not answer.
	wiring string
}{
	SPI:  {openSPI, "its power, that its switches select SPI (off, on), and the wires SCK, MISO, MOSI and SS"},
	I2C:  {openI2C, "its power, that its switches select I2C (on, off), and the wires SDA and SCL"},
	UART: {openUART, "its power, that its switches select HSU (off, off), that TX goes to RX, and that no console uses the port"},
}

func openBus(config Config) (bus, error) {
	var irq gpio.PinIn
	if config.IRQPin != "" && config.Bus != UART {
		pin, err := config.Host.Pin(config.IRQPin)
		if err == nil {
			irq, err = pin, pin.In(gpio.PullUp, gpio.FallingEdge)
		}
		if err != nil {
			return nil, fmt.Errorf("irq_pin: %w", err)
		}
	}
	if config.ResetPin != "" {
		if err := pulseReset(config.Host, config.ResetPin); err != nil {
			return nil, fmt.Errorf("reset_pin: %w", err)
		}
	}
	return buses[config.Bus].open(config.Host, config.Port, irq)
}

func pulseReset(host Host, name string) error {
	pin, err := host.Pin(name)
	for _, level := range []gpio.Level{gpio.Low, gpio.High} {
		if err == nil {
			err = pin.Out(level)
			time.Sleep(2 * wakeTime)
		}
	}
	return err
}

// awaitReady asks for the chip's status until a frame waits or the time is up.
// The IRQ line is only a hint: it shortens a pause, and a broken one costs no more than time.
func awaitReady(wait time.Duration, irq gpio.PinIn, isReady func() (bool, error)) (bool, error) {
	deadline := time.Now().Add(wait)
	for pause := time.Millisecond; ; pause += time.Millisecond {
		ready, err := isReady()
		left := time.Until(deadline)
		if ready || err != nil || left <= 0 {
			return ready, err
		}
		// An old edge, or a line that is stuck or chatters, must not make this spin.
		if began := time.Now(); irq == nil || irq.Read() == gpio.Low || !irq.WaitForEdge(left) || irq.Read() == gpio.High {
			time.Sleep(min(pause, left) - time.Since(began))
		}
	}
}

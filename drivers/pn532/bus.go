package pn532

import (
	"errors"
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
	open func(host Host, port string, w wires) (bus, error)
	// wiring is what to check when the port opens and the chip does not answer.
	wiring string
}{
	SPI: {openSPI, "its power, that its switches select SPI (off, on), and the wires SCK, MISO, MOSI and SS " +
		"(which needs a cs_pin unless it goes to CE0 or CE1)"},
	I2C: {openI2C, "its power, that its switches select I2C (on, off), and the wires SDA and SCL"},
	UART: {openUART, "its power, that its switches select HSU (off, off), " +
		"that TX goes to RX, and that no console uses the port"},
}

func openBus(config Config) (bus, error) {
	claimed, err := claimWires(config)
	if err != nil {
		return nil, err
	}
	opened, err := buses[config.Bus].open(config.Host, config.Port, claimed)
	if err != nil {
		claimed.release()
		return nil, err
	}
	return wiredBus{opened, claimed}, nil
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
		began := time.Now()
		isSignalled := irq != nil && irq.Read() != gpio.Low && irq.WaitForEdge(left) && irq.Read() != gpio.High
		if !isSignalled {
			time.Sleep(min(pause, left) - time.Since(began))
		}
	}
}

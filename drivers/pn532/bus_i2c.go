package pn532

import (
	"errors"
	"fmt"
	"time"

	"periph.io/x/conn/v3/gpio"
	"periph.io/x/conn/v3/i2c"
)

const (
	i2cAddress = 0x24
	i2cReady   = 0x01 // in the status byte that starts each read
)

type i2cBus struct {
	i2c.BusCloser
	irq gpio.PinIn
}

func openI2C(host Host, name string, w wires) (bus, error) {
	port, err := host.OpenI2C(name)
	if err != nil {
		return nil, err
	}
	return &i2cBus{port, w.irq}, nil
}

// wake addresses the chip, which may fail while it sleeps.
func (b *i2cBus) wake() {
	_, _ = b.isReady()
	time.Sleep(wakeTime)
}

func (b *i2cBus) write(frame []byte) error { return b.Tx(i2cAddress, frame, nil) }

// isReady asks again after an error, since a busy chip may not acknowledge its address.
func (b *i2cBus) isReady() (ready bool, err error) {
	status := make([]byte, 1)
	for range tries {
		if err = b.Tx(i2cAddress, nil, status); err == nil {
			return status[0]&i2cReady != 0, nil
		}
		time.Sleep(2 * time.Millisecond)
	}
	return false, err
}

func (b *i2cBus) read(wait time.Duration, size int) ([]byte, error) {
	if ready, err := awaitReady(wait, b.irq, b.isReady); !ready {
		return nil, err
	}
	data := make([]byte, 1+size)
	if err := b.Tx(i2cAddress, nil, data); err != nil {
		return nil, fmt.Errorf("%w: %w", errFrameLost, err)
	}
	if data[0]&i2cReady == 0 {
		return nil, errors.New("the chip's status changed back to busy")
	}
	return data[1:], nil
}

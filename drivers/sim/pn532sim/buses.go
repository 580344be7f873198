package pn532sim

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"math/bits"
	"time"

	"periph.io/x/conn/v3"
	"periph.io/x/conn/v3/gpio"
	"periph.io/x/conn/v3/i2c"
	"periph.io/x/conn/v3/physic"
	"periph.io/x/conn/v3/spi"
)

// The names of the chip's pins, for [Chip.Pin].
const (
	ResetPin = "RSTPD_N"
	IRQPin   = "P70_IRQ"
	// CSPin selects the chip on SPI, after [Chip.SelectByPin].
	CSPin = "NSS"
)

var errBus = errors.New("input/output error")

// writePacket takes a whole frame, as SPI and I2C deliver it.
func (c *Chip) writePacket(data []byte) error {
	c.writeFails = false
	c.receive(data)
	if c.writeFails {
		return errBus
	}
	return nil
}

// readPacket uses up a frame, however little of it is read.
func (c *Chip) readPacket(into []byte) error {
	frame := c.next()
	if frame.breaksBus {
		return errBus
	}
	clear(into[copy(into, frame.data):])
	return nil
}

// OpenSPI returns the chip behind a port that, like a Pi's, cannot send the lowest bit first.
// The operations, the FF of a sleeping chip and the single leading zero are from libnfc's pn532_spi.c.
func (c *Chip) OpenSPI(string) (spi.PortCloser, error) { return &spiPort{chip: c}, nil }

type spiPort struct {
	chip  *Chip
	clock physic.Frequency
	mode  spi.Mode
}

func (*spiPort) String() string                    { return "simulated SPI" }
func (*spiPort) Close() error                      { return nil }
func (*spiPort) LimitSpeed(physic.Frequency) error { return nil }
func (*spiPort) Duplex() conn.Duplex               { return conn.Full }
func (*spiPort) TxPackets([]spi.Packet) error      { return errors.ErrUnsupported }

func (p *spiPort) Connect(clock physic.Frequency, mode spi.Mode, wordSize int) (spi.Conn, error) {
	if p.clock != 0 || clock <= 0 || mode&spi.LSBFirst != 0 || wordSize != 8 {
		return nil, errors.New("invalid argument")
	}
	p.clock = clock
	p.mode = mode
	return p, nil
}

func (p *spiPort) Tx(w, r []byte) (err error) {
	if len(w) == 0 || len(w) != len(r) || len(w) > 4096 {
		return errors.New("the buffers must have one size, of up to 4096 bytes")
	}
	c := p.chip
	c.mu.Lock()
	defer c.mu.Unlock()
	c.transfers++
	in := mirror(w)
	out := make([]byte, len(r))
	switch {
	case c.selectedByPin && !c.selectIsLow:
		out = bytes.Repeat([]byte{0xFF}, len(r))
	case c.selectedByPin && c.selectIsUsed: // without a new falling edge, no operation starts
	case c.power == asleep || c.power == dead || p.mode != spi.Mode0 || p.clock > 5*physic.MegaHertz:
		if c.power == asleep && p.clock.Period()*time.Duration(8*len(w)) >= 2*time.Millisecond {
			c.power = lowBattery
		}
		out = bytes.Repeat([]byte{0xFF}, len(r))
	case in[0] == 0x01:
		err = c.writePacket(in[1:])
	case in[0] == 0x02 && len(out) > 1 && len(c.output) > 0:
		out[1] = 0x01
	case in[0] == 0x03 && len(c.output) > 0:
		if c.output[0].data[0] == 0 && len(c.output[0].data)%2 == 1 { // some replies come with one leading zero
			c.output[0].data = c.output[0].data[1:]
		}
		err = c.readPacket(out[1:])
	}
	c.selectIsUsed = true
	copy(r, mirror(out))
	return err
}

// mirror turns bytes into what they look like from the other end of the wire.
func mirror(data []byte) []byte {
	mirrored := make([]byte, len(data))
	for i, b := range data {
		mirrored[i] = bits.Reverse8(b)
	}
	return mirrored
}

// OpenI2C returns a bus with the chip at its address. The status byte before each read is
// from ESPHome's trace in the tests, and Adafruit's i2c.py expects bus errors.
func (c *Chip) OpenI2C(string) (i2c.BusCloser, error) { return i2cBus{c}, nil }

type i2cBus struct{ chip *Chip }

func (i2cBus) String() string                  { return "simulated I2C" }
func (i2cBus) Close() error                    { return nil }
func (i2cBus) SetSpeed(physic.Frequency) error { return nil }

func (b i2cBus) Tx(address uint16, w, r []byte) error {
	c := b.chip
	c.mu.Lock()
	defer c.mu.Unlock()
	c.transfers++
	switch {
	case address != 0x24 || c.power == dead || len(w) > 0 && len(r) > 0:
		return errBus
	case c.power == asleep: // waking stretches the clock for longer than a Pi allows
		c.power = lowBattery
		return errBus
	case len(r) == 0:
		return c.writePacket(w)
	case len(c.output) == 0:
		clear(r)
		return nil
	}
	r[0] = 0x01
	if len(r) == 1 {
		return nil
	}
	return c.readPacket(r[1:])
}

// Pin returns [ResetPin], [IRQPin] or [CSPin].
func (c *Chip) Pin(name string) (gpio.PinIO, error) {
	switch name {
	case ResetPin:
		return resetPin{gpio.INVALID, c}, nil
	case IRQPin:
		return irqPin{gpio.INVALID, c}, nil
	case CSPin:
		return selectPin{gpio.INVALID, c}, nil
	}
	return nil, fmt.Errorf("there is no pin %q", name)
}

type resetPin struct {
	gpio.PinIO
	chip *Chip
}

func (p resetPin) Out(level gpio.Level) error {
	c := p.chip
	c.mu.Lock()
	defer c.mu.Unlock()
	if level == gpio.Low || c.power == dead {
		c.restart()
	}
	if level == gpio.Low {
		c.power = dead
	}
	return nil
}

// SelectByPin wires the chip's NSS to [CSPin] in place of the SPI port's own
// chip select, as Waveshare's HAT does with GPIO4.
func (c *Chip) SelectByPin() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.selectedByPin = true
}

type selectPin struct {
	gpio.PinIO
	chip *Chip
}

func (p selectPin) Out(level gpio.Level) error {
	c := p.chip
	c.mu.Lock()
	defer c.mu.Unlock()
	c.selectIsLow = level == gpio.Low
	c.selectIsUsed = c.selectIsUsed && c.selectIsLow
	return nil
}

type irqPin struct {
	gpio.PinIO
	chip *Chip
}

func (irqPin) In(gpio.Pull, gpio.Edge) error { return nil }

func (p irqPin) Read() gpio.Level {
	p.chip.mu.Lock()
	defer p.chip.mu.Unlock()
	return gpio.Level(len(p.chip.output) == 0 || !p.chip.drivesIRQ)
}

// WaitForEdge waits for ever on zero, as periph's gpioioctl does.
func (p irqPin) WaitForEdge(timeout time.Duration) bool {
	if timeout == 0 {
		timeout = math.MaxInt64
	}
	return p.chip.awaitOutput(time.After(timeout), nil) && p.Read() == gpio.Low
}

// awaitOutput reports whether a frame is waiting before either channel says to stop.
func (c *Chip) awaitOutput(timeout <-chan time.Time, done <-chan struct{}) bool {
	c.mu.Lock()
	waiting := len(c.output) > 0
	arrived := c.arrived
	c.mu.Unlock()
	if waiting {
		return true
	}
	select {
	case <-arrived:
		return true
	case <-timeout:
	case <-done:
	}
	return false
}

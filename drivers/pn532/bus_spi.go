package pn532

import (
	"cmp"
	"fmt"
	"math/bits"
	"sync"
	"time"

	"periph.io/x/conn/v3/gpio"
	"periph.io/x/conn/v3/physic"
	"periph.io/x/conn/v3/spi"
)

// The first byte of a transfer says what it is for.
const (
	spiNothing = 0x00
	spiWrite   = 0x01
	spiStatus  = 0x02
	spiRead    = 0x03
)

type spiBus struct {
	spi.PortCloser
	conn spi.Conn
	wires
	shared *sync.Mutex
}

// spiLocks has one for each SPI controller. The kernel keeps transfers apart, but
// does not know that a chip with a cs_pin listens for longer than its own.
var spiLocks sync.Map

func lockOfSPI(port string) *sync.Mutex {
	if !spiName.MatchString(port) {
		return new(sync.Mutex)
	}
	lock, _ := spiLocks.LoadOrStore(numbersIn(spiName, port)[0], new(sync.Mutex))
	return lock.(*sync.Mutex) //nolint:forcetypeassert // it holds nothing else
}

func openSPI(host Host, name string, w wires) (bus, error) {
	port, err := host.OpenSPI(name)
	if err != nil {
		return nil, err
	}
	conn, err := port.Connect(physic.MegaHertz, spi.Mode0, 8)
	if err != nil {
		port.Close()
		return nil, err
	}
	return &spiBus{port, conn, w, lockOfSPI(name)}, nil
}

// transfer reverses each byte, since the chip wants the lowest bit first and a Pi cannot send that.
func (b *spiBus) transfer(operation byte, data []byte) ([]byte, error) {
	out := append([]byte{operation}, data...)
	in := make([]byte, len(out))
	reverseBits(out)
	err := b.whileSelected(out, in)
	reverseBits(in)
	return in[1:], err
}

func (b *spiBus) whileSelected(out, in []byte) error {
	b.shared.Lock()
	defer b.shared.Unlock()
	if err := b.setChipSelect(gpio.Low); err != nil {
		return err
	}
	err := b.conn.Tx(out, in)
	deselectErr := b.setChipSelect(gpio.High)
	return cmp.Or(deselectErr, err)
}

func (b *spiBus) setChipSelect(level gpio.Level) error {
	if b.chipSelect == nil {
		return nil
	}
	if err := b.chipSelect.Out(level); err != nil {
		return fmt.Errorf("cs_pin: %w", err)
	}
	return nil
}

func reverseBits(data []byte) {
	for i, b := range data {
		data[i] = bits.Reverse8(b)
	}
}

// wake holds the chip selected for 4 ms.
func (b *spiBus) wake() {
	_, _ = b.transfer(spiNothing, make([]byte, 500))
	time.Sleep(wakeTime)
}

func (b *spiBus) write(frame []byte) error {
	_, err := b.transfer(spiWrite, frame)
	return err
}

func (b *spiBus) read(wait time.Duration, size int) ([]byte, error) {
	ready, err := awaitReady(wait, b.irq, func() (bool, error) {
		status, err := b.transfer(spiStatus, []byte{0})
		return err == nil && status[0] == 0x01, err // a sleeping or missing chip reads FF
	})
	if !ready {
		return nil, err
	}
	frame, err := b.transfer(spiRead, make([]byte, size)) // in one go, or the chip loses its place
	if err != nil {
		return nil, fmt.Errorf("%w: %w", errFrameLost, err)
	}
	return frame, nil
}

// Package pn532 drives an NXP PN532 contactless reader on SPI, I2C or a UART.
//
// Three thin buses carry frames (bus_*.go). One protocol layer turns frames into
// commands and recovers from damage (chip.go), and one more finds, resets and
// talks to a card (radio.go), block by block where the chip cannot (isodep.go).
// Whoever holds the driver's turn owns the chip: the
// watcher, to look for a card or check that it is still there, or a connection.
//
// It has been run against a simulated chip and recorded traces, not against
// hardware. docs/readers.md lists what remains to be confirmed.
package pn532

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"apdugate/drivers"
	"apdugate/drivers/internal/sleep"
)

const (
	// lookEvery is the pause between two looks at the field. A look adds some 60 ms, and a card is due in 300.
	lookEvery = 200 * time.Millisecond
	// reopenEvery is the pause between attempts to reach a chip that does not answer.
	reopenEvery = time.Second
)

// Bus is how a PN532 is wired.
type Bus string

// The buses.
const (
	SPI  Bus = "spi"
	I2C  Bus = "i2c"
	UART Bus = "uart"
)

// Config describes one reader.
type Config struct {
	Name string
	Bus  Bus
	// Port is like "SPI0.0", "I2C1" or "/dev/ttyAMA0".
	Port string
	// ResetPin and IRQPin are like "GPIO20". Both are optional.
	ResetPin, IRQPin string
	// Host defaults to this machine.
	Host Host
	// CSPin is for a board on SPI whose SS is wired to a GPIO, and not to the port's own chip select.
	CSPin string
}

func (c Config) describe(err error) error {
	return fmt.Errorf("PN532 %q on %s port %s: %w", c.Name, strings.ToUpper(string(c.Bus)), c.Port, err)
}

// Driver is one PN532.
type Driver struct {
	config Config
	turn   chan struct{}

	// These belong to whoever holds the turn.
	report   func(drivers.Event)
	watching context.Context
	radio    *radio // nil while the chip does not answer
	card     *card  // nil while the field is empty
	types    drivers.Technology
	fault    string // the last one reported
}

var (
	_ drivers.Driver = (*Driver)(nil)
	_ drivers.Field  = (*Driver)(nil)
)

// New checks a configuration. It does not touch the chip.
func New(config Config) (*Driver, error) {
	if config.Host == nil {
		var err error
		if config.Host, err = newMachine(config); err != nil {
			return nil, fmt.Errorf("reader %q: %w", config.Name, err)
		}
	}
	if _, known := buses[config.Bus]; !known {
		return nil, fmt.Errorf("reader %q: the bus %q is not spi, i2c or uart", config.Name, config.Bus)
	}
	if err := config.checkPins(); err != nil {
		return nil, fmt.Errorf("reader %q: %w", config.Name, err)
	}
	return &Driver{config: config, turn: make(chan struct{}, 1), types: drivers.AnyContactless}, nil
}

func (d *Driver) take(ctx context.Context) error {
	select {
	case d.turn <- struct{}{}:
		return nil
	case <-ctx.Done():
		return fmt.Errorf("the reader is still busy with an earlier call: %w", ctx.Err())
	}
}

func (d *Driver) release() { <-d.turn }

// Probe wakes the chip and returns its firmware version, as in "1.6".
// No [Driver.Watch] may be using the same chip, in any process.
func (d *Driver) Probe(ctx context.Context) (version string, err error) {
	r, err := openRadio(ctx, d.config)
	if err != nil {
		return "", err
	}
	r.close()
	return r.firmware, nil
}

// Watch implements [drivers.Driver], for one watcher at a time.
func (d *Driver) Watch(ctx context.Context, report func(drivers.Event)) {
	var pause time.Duration
	for {
		sleep.For(ctx, pause)
		if ctx.Err() != nil || d.take(ctx) != nil {
			break
		}
		d.report = report
		d.watching = ctx
		pause = d.look(ctx)
		d.release()
	}
	d.turn <- struct{}{} // a command that is running ends with ctx
	defer d.release()
	d.detach()
}

// look is one round of the watcher. It returns the pause before the next.
func (d *Driver) look(ctx context.Context) time.Duration {
	var err error
	switch {
	case d.radio == nil:
		if err := d.attach(ctx); err != nil {
			d.complain(ctx, err)
			return reopenEvery
		}
	case d.card == nil:
		var found *target
		found, err = d.radio.discover(ctx, d.types)
		d.welcome(ctx, found)
	case d.card.target.used && d.card.holder.closed.Load(): // Close ran out of time
		if err = d.card.reset(ctx); errors.Is(err, drivers.ErrRemoved) {
			err = nil
		}
	case time.Since(d.card.seen) >= lookEvery: // never between the commands of a scenario
		err = d.checkPresence(ctx)
	}
	if err != nil {
		d.detach()
		d.complain(ctx, d.config.describe(err))
	}
	return lookEvery
}

func (d *Driver) complain(ctx context.Context, err error) {
	if ctx.Err() == nil && err.Error() != d.fault {
		d.fault = err.Error()
		d.report(drivers.Event{Kind: drivers.Fault, Err: err})
	}
}

// attach counts a chip as a reader only once it has got through a poll.
func (d *Driver) attach(ctx context.Context) error {
	r, err := openRadio(ctx, d.config)
	if err != nil {
		return err
	}
	found, err := r.discover(ctx, d.types)
	if err != nil {
		r.close()
		return d.config.describe(fmt.Errorf("%w once the field is on; check that its power supply gives 150 mA", err))
	}
	d.radio = r
	d.fault = ""
	d.report(drivers.Event{Kind: drivers.ReaderAttached, Reader: d.config.Name, Field: d})
	d.welcome(ctx, found)
	d.report(drivers.Event{Kind: drivers.Ready})
	return nil
}

func (d *Driver) detach() {
	if d.radio != nil {
		d.forgetCard()
		d.radio.close()
		d.radio = nil
		d.report(drivers.Event{Kind: drivers.ReaderDetached, Reader: d.config.Name})
	}
}

func (d *Driver) welcome(ctx context.Context, found *target) {
	if found != nil {
		d.card = &card{driver: d, watching: ctx, info: found.info(), target: found, seen: time.Now()}
		d.report(drivers.Event{Kind: drivers.CardInserted, Reader: d.config.Name, Card: d.card})
	}
}

func (d *Driver) forgetCard() {
	if d.card != nil {
		d.card = nil
		d.report(drivers.Event{Kind: drivers.CardRemoved, Reader: d.config.Name})
	}
}

// checkPresence forgets the card if it is gone. An error is the chip's.
func (d *Driver) checkPresence(ctx context.Context) error {
	t := d.card.target
	switch {
	case d.card.unsettled, !t.answersProbes() && !t.used: // it has no state to keep
		return d.resetCard(ctx)
	case !t.answersProbes(): // only its next command can tell
		return d.radio.ping(ctx)
	}
	present, err := d.radio.isPresent(ctx, &t.link)
	if present {
		d.card.seen = time.Now()
	} else if err == nil {
		d.forgetCard()
	}
	return err
}

// resetCard takes the card's power away and finds it again, or forgets it.
func (d *Driver) resetCard(ctx context.Context) error {
	c := d.card
	c.unsettled = true
	found, err := d.radio.findAgain(ctx, c.target)
	if err != nil {
		return err
	}
	if found == nil || !c.target.isSameCard(found, time.Since(c.seen)) {
		d.forgetCard()
		return nil
	}
	found.keepsUID = bytes.Equal(found.uid, c.target.uid)
	found.ignoresNAK = c.target.ignoresNAK
	c.target = found
	c.seen = time.Now()
	c.unsettled = false
	return nil
}

// Poll implements [drivers.Field].
func (d *Driver) Poll(ctx context.Context, types drivers.Technology) error {
	if err := d.take(ctx); err != nil {
		return err
	}
	defer d.release()
	d.types = types
	if d.card != nil && d.card.target.technology&types == 0 {
		d.forgetCard()
		if err := d.radio.switchOff(ctx); err != nil {
			return err
		}
	}
	if d.card == nil && d.radio != nil && types != 0 {
		d.look(d.watching)
	}
	return nil
}

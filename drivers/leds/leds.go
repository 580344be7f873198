// Package leds shows a gateway's state on up to three LEDs at GPIO pins.
package leds

import (
	"cmp"
	"fmt"
	"strings"

	"periph.io/x/conn/v3/gpio"

	"apdugate/drivers/internal/pins"
)

// LEDs holds a pin for each, which is high while it shines. Any may be nil.
type LEDs struct{ Ready, Busy, Fault gpio.PinOut }

// Find looks pins up by names such as "GPIO17", any of which may be empty. It switches none.
// An error says which cannot be had now. They are returned all the same, and [LEDs.Show] tries them again.
func Find(ready, busy, fault string) (LEDs, error) {
	var dark darkLEDs
	find := func(led, name string) gpio.PinOut {
		if name == "" {
			return nil
		}
		pin := pins.New(name)
		dark.note(led, pin.Check())
		return pin
	}
	found := LEDs{find("ready", ready), find("busy", busy), find("fault", fault)}
	return found, dark.err()
}

// Show switches each one on or off. An error names those that stay dark, and the cause for the first.
func (l LEDs) Show(ready, busy, fault bool) error {
	var dark darkLEDs
	set := func(led string, pin gpio.PinOut, on bool) {
		if pin != nil {
			dark.note(led, pin.Out(gpio.Level(on)))
		}
	}
	set("ready", l.Ready, ready)
	set("busy", l.Busy, busy)
	set("fault", l.Fault, fault)
	return dark.err()
}

type darkLEDs struct {
	names []string
	cause error
}

func (d *darkLEDs) note(led string, err error) {
	if err != nil {
		d.names = append(d.names, led)
		d.cause = cmp.Or(d.cause, err)
	}
}

func (d *darkLEDs) err() error {
	if d.cause == nil {
		return nil
	}
	return fmt.Errorf("%s: %w", strings.Join(d.names, ", "), d.cause)
}

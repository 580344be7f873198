// Package leds shows a gateway's state on up to three LEDs at GPIO pins.
package leds

import (
	"cmp"

	"periph.io/x/conn/v3/gpio"

	"apdugate/drivers/internal/pins"
)

// LEDs holds a pin for each, which is high while it shines. Any may be nil.
type LEDs struct{ Ready, Busy, Fault gpio.PinOut }

// Find looks pins up by names such as "GPIO17", any of which may be empty.
// With an error it still returns those that it found.
func Find(ready, busy, fault string) (LEDs, error) {
	var failure error
	find := func(name string) gpio.PinOut {
		if name == "" {
			return nil
		}
		pin, err := pins.ByName(name)
		failure = cmp.Or(failure, err)
		return pin
	}
	found := LEDs{find(ready), find(busy), find(fault)}
	return found, failure
}

// Show switches each one on or off.
func (l LEDs) Show(ready, busy, fault bool) error {
	set := func(pin gpio.PinOut, on bool) error {
		if pin == nil {
			return nil
		}
		return pin.Out(gpio.Level(on))
	}
	return cmp.Or(set(l.Ready, ready), set(l.Busy, busy), set(l.Fault, fault))
}

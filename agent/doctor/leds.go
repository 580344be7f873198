package doctor

import (
	"cmp"
	"strings"

	"apdugate/agent/config"
	"apdugate/agent/control"
	"apdugate/drivers/leds"
)

// checkLEDs switches none. A running agent holds their pins, and knows best.
func (e *exam) checkLEDs() {
	pins := e.config.LEDs
	if pins == (config.LEDs{}) {
		return
	}
	c := e.check("LEDs")
	var fault string
	switch {
	case e.agentDown:
		if _, err := leds.Find(pins.Ready, pins.Busy, pins.Fault); err != nil {
			fault = control.DarkLED + err.Error()
		}
	case e.agent == nil:
		c.skip("an agent may be using them")
		return
	default:
		for _, warning := range e.agent.Warnings {
			if strings.HasPrefix(warning, control.DarkLED) {
				fault = warning
			}
		}
	}
	if fault == "" {
		c.pass("their pins can be switched")
		return
	}
	cause, fix, _ := strings.Cut(fault, "; ")
	c.fail(cause, cmp.Or(fix, "compare [leds] with what gpioinfo lists"))
}

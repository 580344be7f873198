//go:build machine

package machine

import "fmt"

const ledConfiguration = `
[leds]
ready = "GPIO17"
busy = "GPIO27"
fault = "GPIO22"
`

// leds says which ones shine.
type leds struct{ Ready, Busy, Fault bool }

func (b *bed) leds() leds {
	return leds{bool(b.pi.Level("GPIO17")), bool(b.pi.Level("GPIO27")), bool(b.pi.Level("GPIO22"))}
}

func (b *bed) awaitLEDs(want leds) {
	b.t.Helper()
	await(b, fmt.Sprintf("the LEDs %+v", want), b.leds, func(got leds) bool { return got == want })
}

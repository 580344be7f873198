//go:build linux

package guest

import (
	"bufio"
	"io"
	"regexp"
	"strconv"
	"sync"

	"periph.io/x/conn/v3/gpio"
)

// Pin is the name of one of Virt's GPIO lines.
type Pin string

// lineNames has the order of ../../image/assemble.
var lineNames = []Pin{"GPIO17", "GPIO27", "GPIO22", "GPIO20", "GPIO16", "GPIO4", "GPIO5", "GPIO6"}

// levelChange is QEMU's trace of its GPIO controller. So levels are seen from outside, as by a meter, and
// owe nothing to what the guest believes.
var levelChange = regexp.MustCompile(`pl061_set_output .* setting output ([0-7]) to ([01])`)

// pins are all low at power-on, and while they are inputs.
type pins struct {
	mu     sync.Mutex
	levels map[Pin]gpio.Level
	wires  map[Pin]func(gpio.Level)
}

// follow reads the trace of one run of QEMU to its end.
func (p *pins) follow(trace io.Reader) {
	for lines := bufio.NewScanner(trace); lines.Scan(); {
		if match := levelChange.FindStringSubmatch(lines.Text()); match != nil {
			line, _ := strconv.Atoi(match[1]) // it is one digit
			p.set(lineNames[line], match[2] == "1")
		}
	}
	for _, pin := range lineNames {
		p.set(pin, gpio.Low)
	}
}

func (p *pins) set(pin Pin, level gpio.Level) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if wire := p.wires[pin]; wire != nil && level != p.levels[pin] {
		wire(level)
	}
	p.levels[pin] = level
}

// Level measures a pin.
func (m *Machine) Level(pin Pin) gpio.Level {
	m.pins.mu.Lock()
	defer m.pins.mu.Unlock()
	return m.pins.levels[pin]
}

// Wire has a function called with a pin's level, now and at each change.
func (m *Machine) Wire(pin Pin, changed func(gpio.Level)) {
	m.pins.mu.Lock()
	defer m.pins.mu.Unlock()
	m.pins.wires[pin] = changed
	changed(m.pins.levels[pin])
}

// Package pins drives this machine's GPIO lines through the kernel's character devices.
//
// Nothing is remembered of a failure. A pin looks for its line and claims it when it
// is used, and again after the line has failed. So a chip, the right to open it and
// the line itself may each come late, or go and come back.
package pins

import (
	"errors"
	"fmt"
	"sync"
	"time"

	"periph.io/x/conn/v3/gpio"
)

// reclaimEvery keeps an input that has lost its line, and is read often, from searching all the time.
const reclaimEvery = time.Second

// system is the kernel's side.
type system interface {
	// chips returns those that can be read, and an error if there are others.
	chips() ([]chip, error)
	claim(at place, as use) (line, error)
}

// use is what a line is claimed for.
type use struct {
	output bool
	level  gpio.Level // an output's first
	pull   gpio.Pull
	edge   gpio.Edge
}

// line is a claimed line.
type line interface {
	set(gpio.Level) error
	get() (gpio.Level, error)
	awaitEdge(timeout time.Duration) bool
	release()
}

// Pin is a GPIO line by name. It is safe for concurrent use.
type Pin struct {
	gpio.PinIO // refuses what is not needed here, such as PWM
	name       string
	system     system

	mu        sync.Mutex
	line      line // nil while it is not claimed
	use       use
	isInput   bool
	lastClaim time.Time
}

// New returns a pin without looking for it.
func New(name string) *Pin { return &Pin{PinIO: gpio.INVALID, name: name, system: kernel{}} }

func (p *Pin) String() string { return p.name }

// Name returns the name as it was given.
func (p *Pin) Name() string { return p.name }

// Check says why the line could not be claimed now. It leaves the line as it is.
func (p *Pin) Check() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.line != nil {
		return nil
	}
	_, err := p.findFree()
	return err
}

func (p *Pin) findFree() (place, error) {
	chips, unreadable := p.system.chips()
	at, err := locate(p.name, chips, unreadable)
	if err != nil {
		return place{}, err
	}
	if holder := at.info().holder; holder != "" {
		const fix = "stop that program, take that overlay out of config.txt, or choose another pin"
		return place{}, fmt.Errorf("%s is in use by %q; %s", p.name, holder, fix)
	}
	return at, nil
}

func (p *Pin) claim(as use) error {
	p.release()
	p.use = as
	p.lastClaim = time.Now()
	at, err := p.findFree()
	if err != nil {
		return err
	}
	claimed, err := p.system.claim(at, as)
	if err != nil {
		return fmt.Errorf("%s cannot be claimed on %s: %w", p.name, at.chip.name, err)
	}
	p.line = claimed
	return nil
}

func (p *Pin) release() {
	if p.line != nil {
		p.line.release()
		p.line = nil
	}
}

// Out implements [gpio.PinOut].
func (p *Pin) Out(level gpio.Level) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.isInput = false
	if p.line != nil && p.use.output && p.line.set(level) == nil {
		return nil
	}
	return p.claim(use{output: true, level: level})
}

// In implements [gpio.PinIn]. On a line without an interrupt, no edge is ever seen.
func (p *Pin) In(pull gpio.Pull, edge gpio.Edge) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.isInput = true
	return p.claim(use{pull: pull, edge: edge})
}

// Read implements [gpio.PinIn]. An input that has lost its line reads as it is pulled.
func (p *Pin) Read() gpio.Level {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.line == nil && p.isInput && time.Since(p.lastClaim) >= reclaimEvery {
		_ = p.claim(p.use) // a later read tries again
	}
	if p.line != nil {
		level, err := p.line.get()
		if err == nil {
			return level
		}
		p.release()
	}
	return p.use.pull == gpio.PullUp
}

// WaitForEdge implements [gpio.PinIn], but never waits for ever, nor without a line.
func (p *Pin) WaitForEdge(timeout time.Duration) bool {
	p.mu.Lock()
	claimed := p.line
	p.mu.Unlock()
	return claimed != nil && claimed.awaitEdge(timeout)
}

// Close gives the line up. The pin may be used again.
func (p *Pin) Close() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.isInput = false
	p.release()
	return nil
}

var errNoChip = errors.New("there is no GPIO chip (/dev/gpiochip*); " +
	"plug the adapter in, or check the device tree and the kernel's GPIO driver")

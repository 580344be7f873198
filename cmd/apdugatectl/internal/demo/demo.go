// Package demo shows a whole installation at work in one process: a broker, a PKI, a gateway and a simulated card.
//
// Each card has a tour, which is a list of steps. A step does what its title says against the real gateway, and
// fails unless the outcome is the one that it tells of. A new step is one method, and one line in that list.
// All tours are sealed, and end with a search of what the broker has carried.
package demo

import (
	"context"
	"fmt"
	"path/filepath"
	"strings"
	"sync/atomic"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/client"
	"apdugate/agent/sandbox"
	"apdugate/cmd/internal/transcript"
	"apdugate/drivers/sim"
)

const (
	eventBacklog = 64
	eventTimeout = 10 * time.Second
)

var target = client.Target{Device: sandbox.Device}

// Output is told what happens, as it happens.
type Output interface {
	// Step begins one. The first has the number 1.
	Step(number int, title string)
	Line(text string)
	Exchanges([]transcript.Exchange)
}

// Card chooses a tour.
type Card string

// The cards.
const (
	EGK      Card = "egk"
	Door     Card = "door"
	Carshare Card = "carshare"
)

// Demo is a running installation, which is good for one tour.
type Demo struct {
	out     Output
	sandbox *sandbox.Sandbox
	egk     *countingCard
	events  chan api.Event
	tap     *sandbox.Tap
	secrets secrets
	steps   int
}

// Start returns once the gateway has its card, an eGK.
func Start(ctx context.Context, out Output) (*Demo, error) {
	return start(ctx, out, sandbox.Options{Sealed: true})
}

func start(ctx context.Context, out Output, options sandbox.Options) (*Demo, error) {
	egk, err := sim.NewEGK()
	if err != nil {
		return nil, err
	}
	d := &Demo{out: out, egk: &countingCard{Card: egk}, events: make(chan api.Event, eventBacklog)}
	options.Card = d.egk
	options.OnEvent = d.queueEvent
	d.sandbox, err = sandbox.Start(ctx, options)
	if err != nil {
		return nil, err
	}
	d.tap, err = d.sandbox.Tap(ctx)
	if err != nil {
		d.Close()
		return nil, err
	}
	return d, nil
}

// Close stops the installation, and deletes its keys.
func (d *Demo) Close() { d.sandbox.Close() }

// Show runs a card's tour. It returns lines for a POSIX shell, with which a person can go on until Close.
func (d *Demo) Show(ctx context.Context, card Card) (shellLines []string, err error) {
	tours := map[Card]func(context.Context) ([]string, error){
		EGK:      d.showEGK,
		Door:     d.showDoor,
		Carshare: d.showCarshare,
	}
	show, isKnown := tours[card]
	if !isKnown {
		return nil, fmt.Errorf("there is no demo of %q", card)
	}
	commands, err := show(ctx)
	if err == nil {
		err = d.runSteps(ctx, []step{{"What the broker saw of all this.", d.showBrokersView}})
	}
	if err != nil {
		return nil, fmt.Errorf("the demo did not go as it should: %w", err)
	}
	return append(d.exports(), commands...), nil
}

func (d *Demo) exports() []string {
	return []string{
		fmt.Sprintf("export APDUGATE_BROKER=%s APDUGATE_DEVICE=%s APDUGATE_CLIENT=%s",
			d.sandbox.Broker, sandbox.Device, sandbox.Client),
		"export APDUGATE_GATEWAY_CA=" + Quote(d.path("ca.pem")),
		"export APDUGATE_CERT=" + Quote(d.path(sandbox.Client+".pem")),
		"export APDUGATE_KEY=" + Quote(d.path(sandbox.Client+".key")),
		"export APDUGATE_SIGNER_CERT=" + Quote(d.path("signer.pem")),
		"export APDUGATE_SIGNER_KEY=" + Quote(d.path("signer.key")),
	}
}

// Quote makes a path one word for a POSIX shell.
func Quote(path string) string { return "'" + strings.ReplaceAll(path, "'", `'\''`) + "'" }

func (d *Demo) path(name string) string { return filepath.Join(d.sandbox.Dir, name) }

type step struct {
	title string
	run   func(context.Context) error
}

func (d *Demo) runSteps(ctx context.Context, steps []step) error {
	for _, step := range steps {
		d.steps++
		d.out.Step(d.steps, step.title)
		if err := step.run(ctx); err != nil {
			return err
		}
	}
	return nil
}

func (d *Demo) queueEvent(event api.Event) {
	select {
	case d.events <- event:
	default: // nobody reads them after the tour
	}
}

func (d *Demo) awaitEvent(ctx context.Context, matches func(api.Event) bool) error {
	ctx, cancel := context.WithTimeout(ctx, eventTimeout)
	defer cancel()
	for {
		select {
		case event := <-d.events:
			if matches(event) {
				return nil
			}
		case <-ctx.Done():
			return fmt.Errorf("an event did not come: %w", ctx.Err())
		}
	}
}

// countingCard lets a step see for itself what reached the card.
type countingCard struct {
	sim.Card
	commands atomic.Int64
}

func (c *countingCard) Process(ctx context.Context, command []byte) []byte {
	c.commands.Add(1)
	return c.Card.Process(ctx, command)
}

// Package lights shows the gateway's state on three LEDs, and switches them all on for a technician who looks for it.
package lights

import (
	"context"
	"errors"
	"log/slog"
	"time"

	"apdugate/agent/control"
	"apdugate/agent/internal/news"
)

const (
	// identifyFor is long enough to walk to a shelf.
	identifyFor = 30 * time.Second
	blinkEvery  = 250 * time.Millisecond
	// showAgainEvery is how soon it shows that a pin has come or gone.
	showAgainEvery = time.Second
)

// LEDs are the hardware.
type LEDs interface {
	Show(ready, busy, fault bool) error
}

// Status says what to show.
type Status interface {
	Summary() (ready, busy, fault bool)
}

// Lights is a [news.Listener].
type Lights struct {
	leds   LEDs
	status Status
	news   news.Teller
	log    *slog.Logger

	stale    news.Flag
	requests chan identifyRequest
	// warning is empty while all LEDs work. It is Run's alone.
	warning string
}

type identifyRequest struct {
	blink bool
	// shown gets the result of switching them on, and has room for it.
	shown chan error
}

// New returns lights that show nothing before [Lights.Run].
func New(leds LEDs, status Status, teller news.Teller, log *slog.Logger) *Lights {
	return &Lights{
		leds:     leds,
		status:   status,
		news:     teller,
		log:      log,
		stale:    news.NewFlag(),
		requests: make(chan identifyRequest, 1),
	}
}

// Hear implements [news.Listener].
func (l *Lights) Hear(item news.Item) {
	switch item.(type) {
	case news.Changed, news.Card, news.Link:
		l.stale.Raise()
	}
}

// Run shows the state until ctx ends, and then switches the LEDs off.
func (l *Lights) Run(ctx context.Context) {
	defer l.leds.Show(false, false, false) //nolint:errcheck // nobody is left to tell
	again := time.NewTicker(showAgainEvery)
	defer again.Stop()
	for ctx.Err() == nil {
		_ = l.show(l.status.Summary()) // it is in the news
		select {
		case <-l.stale:
		case <-again.C:
		case request := <-l.requests:
			request.shown <- l.show(true, true, true)
			l.keepIdentifying(ctx, request.blink)
		case <-ctx.Done():
		}
	}
}

// Identify has all LEDs shine or blink for a while. It returns once they are on.
func (l *Lights) Identify(ctx context.Context, blink bool) error {
	request := identifyRequest{blink: blink, shown: make(chan error, 1)}
	select {
	case l.requests <- request:
	case <-ctx.Done():
		return ctx.Err()
	}
	select {
	case err := <-request.shown:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// keepIdentifying goes on even if an LED is dark, so that the others show which one it is.
func (l *Lights) keepIdentifying(ctx context.Context, blink bool) {
	for step := range int(identifyFor / blinkEvery) {
		if ctx.Err() != nil || len(l.requests) > 0 {
			return
		}
		time.Sleep(blinkEvery)
		on := !blink || step%2 == 1
		_ = l.show(on, on, on) // it is in the news
	}
}

func (l *Lights) show(ready, busy, fault bool) error {
	err := l.leds.Show(ready, busy, fault)
	if err == nil {
		l.setWarning("")
		return nil
	}
	l.setWarning(control.DarkLED + err.Error())
	return errors.New(l.warning)
}

func (l *Lights) setWarning(warning string) {
	if warning == l.warning {
		return
	}
	l.warning = warning
	l.news.Tell(news.Lights{Warning: warning})
	if warning == "" {
		l.log.Info("the LEDs work again")
	} else {
		l.log.Warn("the LEDs cannot be switched; trying again", "error", warning)
	}
}

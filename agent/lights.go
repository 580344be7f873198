package agent

import (
	"context"
	"errors"
	"slices"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/control"
)

const (
	// identifyFor is long enough to walk to a shelf.
	identifyFor = 30 * time.Second
	blinkEvery  = 250 * time.Millisecond
	// showAgainEvery is how soon it shows that a pin has come or gone.
	showAgainEvery = time.Second
)

// Lights shows the gateway's state. [apdugate/drivers/leds.LEDs] is one.
type Lights interface {
	// Show is called at each change and once a second. An error becomes a warning until a call succeeds.
	Show(ready, busy, fault bool) error
}

// identification is a technician's request for all lights.
type identification struct {
	blink bool
	// shown gets the result of switching them on, and has room for it.
	shown chan error
}

// runLights shows the state, unless a technician has asked for all lights.
func (a *Agent) runLights(ctx context.Context) {
	defer a.options.Lights.Show(false, false, false) //nolint:errcheck // nobody is left to tell
	again := time.NewTicker(showAgainEvery)
	defer again.Stop()
	for ctx.Err() == nil {
		status := a.status()
		hasReader := slices.ContainsFunc(status.Readers, func(r api.Reader) bool { return r.Fault == "" })
		ready := a.linkState.view().Connected && hasReader
		busy := slices.ContainsFunc(status.Readers, func(r api.Reader) bool { return r.Card != nil && r.Card.Locked })
		_ = a.showLights(ready, busy, !ready || len(a.faults()) > 0) // it is in the status
		select {
		case <-a.lightsStale:
		case <-again.C:
		case request := <-a.identify:
			request.shown <- a.showLights(true, true, true)
			a.keepIdentifying(ctx, request.blink)
		case <-ctx.Done():
		}
	}
}

// keepIdentifying goes on even if an LED is dark, so that the others show which one it is.
func (a *Agent) keepIdentifying(ctx context.Context, blink bool) {
	for step := 1; step <= int(identifyFor/blinkEvery) && ctx.Err() == nil && len(a.identify) == 0; step++ {
		time.Sleep(blinkEvery)
		on := !blink || step%2 == 0
		_ = a.showLights(on, on, on) // it is in the status
	}
}

// showLights keeps the warning about dark LEDs up to date.
func (a *Agent) showLights(ready, busy, fault bool) error {
	var warning string
	if err := a.options.Lights.Show(ready, busy, fault); err != nil {
		warning = control.DarkLED + err.Error()
	}
	if warning != a.lightsWarning() {
		a.darkLights.Store(&warning)
		a.refreshStatus()
		if warning == "" {
			a.log.Info("the LEDs work again")
		} else {
			a.log.Warn("the LEDs cannot be switched; trying again", "error", warning)
		}
	}
	if warning != "" {
		return errors.New(warning)
	}
	return nil
}

// lightsWarning is empty while all LEDs work.
func (a *Agent) lightsWarning() string {
	if warning := a.darkLights.Load(); warning != nil {
		return *warning
	}
	return ""
}

func (a *Agent) showAllLights(ctx context.Context, blink bool) error {
	if a.options.Lights == nil {
		return malformed("this gateway has no LEDs; name their pins under [leds]")
	}
	request := identification{blink: blink, shown: make(chan error, 1)}
	select {
	case a.identify <- request:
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

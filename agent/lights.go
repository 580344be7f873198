package agent

import (
	"context"
	"slices"
	"time"

	"apdugate/agent/api"
)

const (
	// identifyFor is long enough to walk to a shelf.
	identifyFor = 30 * time.Second
	blinkEvery  = 250 * time.Millisecond
)

// Lights shows the gateway's state. [apdugate/drivers/leds.LEDs] is one.
type Lights interface {
	Show(ready, busy, fault bool) error
}

// runLights shows the state whenever it has changed, unless a technician has asked for all lights.
func (a *Agent) runLights(ctx context.Context) {
	complained := false
	show := func(ready, busy, fault bool) {
		if err := a.options.Lights.Show(ready, busy, fault); err != nil && !complained {
			complained = true
			a.log.Warn("the LEDs cannot be switched", "error", err)
		}
	}
	defer show(false, false, false)
	for ctx.Err() == nil {
		status := a.status()
		ready := a.linkState.view().Connected && len(status.Readers) > 0
		busy := slices.ContainsFunc(status.Readers, func(r api.Reader) bool { return r.Card != nil && r.Card.Locked })
		show(ready, busy, !ready || len(a.hardware.faultTexts()) > 0)
		select {
		case <-a.lightsStale:
		case blink := <-a.identify:
			for step := 0; step < int(identifyFor/blinkEvery) && ctx.Err() == nil && len(a.identify) == 0; step++ {
				on := !blink || step%2 == 0
				show(on, on, on)
				time.Sleep(blinkEvery)
			}
		case <-ctx.Done():
		}
	}
}

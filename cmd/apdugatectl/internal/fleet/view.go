// Package fleet keeps a picture of many gateways, and rolls a release out to them.
//
// It stores nothing. All that it knows lies retained at the broker, so a rollout
// can be run again, from any machine, and goes on where it stood.
package fleet

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/client"
)

const (
	maxGateways = 100_000
	// quietTime without a stored message is taken for their end, which MQTT does not mark.
	quietTime = 700 * time.Millisecond
	// maxSettle bounds that wait.
	maxSettle = time.Minute
)

// Gateway is what one has last said. Its Status is zero if it never said anything.
type Gateway struct {
	Device api.Device `json:"device"`
	api.Status
	Update api.UpdateState `json:"update,omitzero"`
}

// View is the picture. It is safe for concurrent use.
type View struct {
	mu         sync.Mutex
	gateways   map[api.Device]Gateway
	lastStored time.Time
}

// Hear takes what [client.Client.Watch] brings.
func (v *View) Hear(news client.News) {
	v.mu.Lock()
	defer v.mu.Unlock()
	g, known := v.gateways[news.Device]
	switch {
	case news.Event != nil, !known && len(v.gateways) == maxGateways:
		return
	case news.Status != nil:
		g.Status = *news.Status
	default:
		g.Update = *news.Update
	}
	if v.gateways == nil {
		v.gateways = map[api.Device]Gateway{}
	}
	g.Device = news.Device
	if v.gateways[news.Device] = g; news.Stored {
		v.lastStored = time.Now()
	}
}

// Settle waits until the broker has sent what it had stored.
func (v *View) Settle(ctx context.Context) error {
	for began := time.Now(); time.Since(began) < maxSettle; {
		if err := pause(ctx, quietTime); err != nil {
			return err
		}
		v.mu.Lock()
		quiet := time.Since(v.lastStored) >= quietTime/2
		v.mu.Unlock()
		if quiet {
			break
		}
	}
	return nil
}

// Devices lists the gateways that have said anything, by name.
func (v *View) Devices() []api.Device {
	v.mu.Lock()
	defer v.mu.Unlock()
	return slices.Sorted(maps.Keys(v.gateways))
}

// Gateway returns one, known or not.
func (v *View) Gateway(device api.Device) Gateway {
	v.mu.Lock()
	defer v.mu.Unlock()
	g := v.gateways[device]
	g.Device = device
	return g
}

// forgetUpdate makes sure that the next state seen is a new one.
func (v *View) forgetUpdate(device api.Device) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if g, known := v.gateways[device]; known {
		g.Update = api.UpdateState{}
		v.gateways[device] = g
	}
}

func pause(ctx context.Context, span time.Duration) error {
	select {
	case <-time.After(span):
	case <-ctx.Done():
	}
	return ctx.Err()
}

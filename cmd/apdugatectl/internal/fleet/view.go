// Package fleet keeps a picture of many gateways, and rolls a release out to them.
//
// It stores nothing. All that it knows lies retained at the broker, so a rollout
// can be run again, from any machine, and goes on where it stood.
package fleet

import (
	"context"
	"fmt"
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
	// recentEvents is how far back a repeated event is recognised.
	recentEvents = 256
)

// Gateway is what one has last said. Its Status is zero if it never said anything.
type Gateway struct {
	Device api.Device `json:"device"`
	api.Status
	Update api.UpdateState `json:"update,omitzero"`

	// wished is the sequence number of the last release that it was told to run.
	wished uint64
	// ignoresCancel is set once it has been heard installing without [api.UpdateState.Cancellable].
	ignoresCancel bool
}

type eventID struct {
	device api.Device
	bootID string
	seq    uint64
}

// View is the picture. It is safe for concurrent use.
type View struct {
	mu       sync.Mutex
	gateways map[api.Device]Gateway
	// expected have room however many others there are.
	expected map[api.Device]bool
	// stored are those of which a stored message has come.
	stored     map[api.Device]bool
	lastStored time.Time
	// recent is a ring of the latest events.
	recent [recentEvents]eventID
	events int
}

// Hear takes what [client.Client.Watch] brings.
func (v *View) Hear(news client.News) {
	v.mu.Lock()
	defer v.mu.Unlock()
	g, known := v.gateways[news.Device]
	switch {
	case news.Event != nil, !known && len(v.gateways) >= maxGateways && !v.expected[news.Device]:
		return
	case news.Status != nil:
		g.Status = *news.Status
	default:
		g.Update = *news.Update
		g.ignoresCancel = g.ignoresCancel || g.Update.Phase == api.UpdateInstalling && !g.Update.Cancellable
	}
	if v.gateways == nil {
		v.gateways = map[api.Device]Gateway{}
		v.stored = map[api.Device]bool{}
	}
	g.Device = news.Device
	v.gateways[news.Device] = g
	if news.Stored {
		v.stored[news.Device] = true
		v.lastStored = time.Now()
	}
}

// HearWish takes what [client.Client.WatchWishes] brings.
func (v *View) HearWish(wish client.Wish) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if g, known := v.gateways[wish.Device]; known && wish.Desired != nil {
		g.wished = sequenceOf(wish)
		v.gateways[wish.Device] = g
	}
}

// IsRepeat reports whether it has just been asked about the same event. Some brokers send
// one for each subscription that matches.
func (v *View) IsRepeat(news client.News) bool {
	if news.Event == nil {
		return false
	}
	id := eventID{news.Device, fmt.Sprintf("%.64s", news.Event.BootID), news.Event.Seq}
	v.mu.Lock()
	defer v.mu.Unlock()
	if slices.Contains(v.recent[:], id) {
		return true
	}
	v.recent[v.events%recentEvents] = id
	v.events++
	return false
}

func (v *View) expect(devices []api.Device) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.expected = map[api.Device]bool{}
	for _, device := range devices {
		v.expected[device] = true
	}
}

func (v *View) hasHeardStored(device api.Device) bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.stored[device]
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

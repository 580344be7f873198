package client

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"sync"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/internal/link"
)

// Wish is what a gateway's update/desired holds.
type Wish struct {
	Device api.Device
	// Desired is nil if it was taken back, and zero if it cannot be read.
	Desired *api.Desired
	// Stored is set for one that was there before the watch began.
	Stored bool
}

// WishWatch follows what gateways are told to run.
type WishWatch struct {
	client *Client
	hear   func(Wish)

	mu sync.Mutex
	// standing has a hash of each wish that is not empty.
	standing map[api.Device]uint32
	// caughtUp is the last connection over which all that was missed has been told. It is nil before the first.
	caughtUp *link.Conn
}

// WatchWishes has hear called with the gateways' wishes until ctx ends, and with each that anyone sets or takes
// back. That of a call of [Client.Desire] comes before the call returns. After a reconnection, hear gets what has
// changed in the meantime. It must not block. Like [Client.WatchDevices], this needs no wildcard and no QoS 1.
func (c *Client) WatchWishes(ctx context.Context, devices []api.Device, hear func(Wish)) (*WishWatch, error) {
	var filters []string
	for _, device := range devices {
		if err := api.CheckName(string(device)); err != nil {
			return nil, fmt.Errorf("device: %w", err)
		}
		filters = append(filters, device.UpdateDesired())
	}
	w := &WishWatch{client: c, standing: map[api.Device]uint32{}}
	w.hear = func(wish Wish) {
		if ctx.Err() == nil {
			hear(wish)
		}
	}
	listen := func(conn *link.Conn) (func(), error) { return w.listen(ctx, conn, filters) }
	if err := c.keepListening(ctx, listen); err != nil {
		return nil, err
	}
	return w, nil
}

func (w *WishWatch) listen(ctx context.Context, conn *link.Conn, filters []string) (stop func(), err error) {
	ctx, cancel := context.WithTimeout(ctx, w.client.timeout)
	defer cancel()
	w.mu.Lock()
	isFirst := w.caughtUp == nil
	if isFirst {
		w.caughtUp = conn
	}
	w.mu.Unlock()
	heard := map[api.Device]bool{}
	receive := func(m link.Message) { w.receive(m, heard, isFirst) }
	stop, err = conn.Listen(ctx, link.Subscription{Filters: filters, AtMostOnce: true, Receive: receive})
	if err == nil && !isFirst {
		time.AfterFunc(link.RetainedWithin, func() { w.tellOfMissing(conn, heard) })
	}
	return stop, err
}

func (w *WishWatch) receive(m link.Message, heard map[api.Device]bool, isFirstConnection bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	wish := Wish{Device: api.DeviceOf(m.Topic), Stored: m.Retained && isFirstConnection}
	sum := crc32.ChecksumIEEE(m.Payload)
	isRepeat := m.Retained && (heard[wish.Device] || w.standing[wish.Device] == sum)
	heard[wish.Device] = true
	if isRepeat {
		return
	}
	delete(w.standing, wish.Device)
	if len(m.Payload) > 0 {
		w.standing[wish.Device] = sum
		wish.Desired = &api.Desired{}
		_ = json.Unmarshal(m.Payload, wish.Desired) // what cannot be read has still replaced the wish
	}
	w.hear(wish)
}

// tellOfMissing is needed because a wish that is taken back leaves no retained message.
func (w *WishWatch) tellOfMissing(conn *link.Conn, heard map[api.Device]bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if conn.Err() != nil {
		return
	}
	for device := range w.standing {
		if !heard[device] {
			delete(w.standing, device)
			w.hear(Wish{Device: device})
		}
	}
	w.caughtUp = conn
}

// CatchUp returns once all changes up to the present connection have been told, which is at once unless one was lost.
func (w *WishWatch) CatchUp(ctx context.Context) error {
	const lookEvery = 50 * time.Millisecond
	tooLong := errors.New("the connection to the broker is not back")
	ctx, cancel := context.WithTimeoutCause(ctx, w.client.timeout+link.RetainedWithin, tooLong)
	defer cancel()
	for !w.isCaughtUp() {
		select {
		case <-time.After(lookEvery):
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
	return nil
}

func (w *WishWatch) isCaughtUp() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.caughtUp.Err() == nil
}

package client

import (
	"context"
	"encoding/json"
	"fmt"
	"sync"

	"apdugate/agent/api"
	"apdugate/agent/internal/link"
)

// Status returns what a gateway last said about itself. If it never said
// anything, or the broker's ACL hides it, Status waits until ctx ends or the timeout passes.
func (c *Client) Status(ctx context.Context, device api.Device) (api.Status, error) {
	var status api.Status
	if err := api.CheckName(string(device)); err != nil {
		return status, fmt.Errorf("device: %w", err)
	}
	ctx, cancel := context.WithTimeout(ctx, c.timeout)
	defer cancel()
	conn, _ := c.current()
	payloads := make(chan []byte, 1)
	keepFirst := func(m link.Message) {
		select {
		case payloads <- m.Payload:
		default:
		}
	}
	subscription := link.Subscription{Filters: []string{device.Status()}, AtMostOnce: true, Receive: keepFirst}
	stop, err := conn.Listen(ctx, subscription)
	if err != nil {
		return status, err
	}
	defer stop()
	select {
	case payload := <-payloads:
		err = json.Unmarshal(payload, &status)
		c.boots.note(device, status.BootID)
	case <-conn.Lost():
		err = conn.Err()
	case <-ctx.Done():
		err = fmt.Errorf("the broker has no status of %s: %w", device, ctx.Err())
	}
	return status, err
}

// bootIDs holds the one that each gateway last gave.
type bootIDs struct {
	mu   sync.Mutex
	last map[api.Device]string
}

func (b *bootIDs) note(device api.Device, id string) {
	const maxGateways = 1 << 16
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.last == nil || len(b.last) > maxGateways { // one that is forgotten only makes the client more careful
		b.last = map[api.Device]string{}
	}
	if id != "" {
		b.last[device] = id
	}
}

func (b *bootIDs) of(device api.Device) string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.last[device]
}

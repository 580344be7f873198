package client

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"sync"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/internal/link"
)

// News is one thing that a gateway has published. Exactly one of the pointers is set.
type News struct {
	Device api.Device
	Status *api.Status
	Update *api.UpdateState
	Event  *api.Event
	// Stored is set for a state that was there before the subscription.
	Stored bool
}

// Watch has hear called with the status, update state and events of a gateway,
// or of all with [api.AnyDevice], until ctx ends. It returns once that has begun,
// and goes on across reconnections. hear must not block. A client has one Watch at a time.
func (c *Client) Watch(ctx context.Context, device api.Device, hear func(News)) error {
	if err := api.CheckName(string(device)); err != nil && device != api.AnyDevice {
		return fmt.Errorf("device: %w", err)
	}
	subscribe := func(conn *link.Conn) error {
		bounded, cancel := context.WithTimeout(ctx, c.timeout)
		defer cancel()
		for _, filter := range []string{device.Status(), device.UpdateState(), device.Event("#")} {
			err := conn.Subscribe(bounded, filter, func(m link.Message) {
				if news, ok := readNews(m); ok && ctx.Err() == nil {
					hear(news)
				}
			})
			if err != nil {
				return err
			}
		}
		return nil
	}
	conn, reconnected := c.current()
	if err := subscribe(conn); err != nil {
		return err
	}
	c.workers.Go(func() {
		for {
			select {
			case <-reconnected:
			case <-ctx.Done():
				return
			case <-c.open.Done():
				return
			}
			if conn, reconnected = c.current(); subscribe(conn) != nil && ctx.Err() == nil {
				conn.Abort(link.ErrLost) // the next connection gets another try
			}
		}
	})
	return nil
}

func readNews(m link.Message) (News, bool) {
	news := News{Device: api.DeviceOf(m.Topic), Stored: m.Retained}
	switch m.Topic {
	case news.Device.Status():
		_ = json.Unmarshal(m.Payload, &news.Status) // what cannot be read is no news
	case news.Device.UpdateState():
		_ = json.Unmarshal(m.Payload, &news.Update)
	default:
		_ = json.Unmarshal(m.Payload, &news.Event)
	}
	return news, api.CheckName(string(news.Device)) == nil && (news.Status != nil || news.Update != nil || news.Event != nil)
}

// Desire tells a gateway which release to run, now or whenever it comes online. Nil takes that back.
func (c *Client) Desire(ctx context.Context, device api.Device, desired *api.Desired) error {
	const echoPatience = 10 * time.Second
	if err := api.CheckName(string(device)); err != nil {
		return fmt.Errorf("device: %w", err)
	}
	var payload []byte
	if desired != nil {
		payload, _ = json.Marshal(desired) // it holds nothing that JSON lacks
	}
	topic := device.UpdateDesired()
	ctx, cancel := context.WithTimeoutCause(ctx, min(c.timeout, echoPatience),
		fmt.Errorf("the broker did not take %s; its ACL has to let %q read and write that", topic, c.name))
	defer cancel()
	// MQTT 3.1.1 acknowledges even what an ACL drops, so only seeing the message proves anything.
	echoed := make(chan struct{})
	markEchoed := sync.OnceFunc(func() { close(echoed) })
	conn, _ := c.current()
	err := conn.Subscribe(ctx, topic, func(m link.Message) {
		if !m.Retained && bytes.Equal(m.Payload, payload) {
			markEchoed()
		}
	})
	if err != nil {
		return err
	}
	defer conn.Unsubscribe(ctx, topic) //nolint:errcheck // a subscription that stays does no harm
	if err := conn.Publish(ctx, link.Message{Topic: topic, Payload: payload, Retained: true}); err != nil {
		return err
	}
	select {
	case <-echoed:
		return nil
	case <-conn.Lost():
		return conn.Err()
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

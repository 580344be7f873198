package client

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"hash/crc32"
	"slices"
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
// and goes on across reconnections. hear must not block.
func (c *Client) Watch(ctx context.Context, device api.Device, hear func(News)) error {
	if err := api.CheckName(string(device)); err != nil && device != api.AnyDevice {
		return fmt.Errorf("device: %w", err)
	}
	return c.watch(ctx, link.Subscription{Filters: newsFilters(device)}, hear)
}

// WatchDevices is [Client.Watch] for gateways by name. It suits brokers that refuse a
// wildcard in a name's place, or send it no retained message. It subscribes with QoS 0,
// since brokers allow few subscriptions of QoS 1.
func (c *Client) WatchDevices(ctx context.Context, devices []api.Device, hear func(News)) error {
	var filters []string
	for _, device := range devices {
		if err := api.CheckName(string(device)); err != nil {
			return fmt.Errorf("device: %w", err)
		}
		filters = append(filters, newsFilters(device)...)
	}
	slices.Sort(filters)
	return c.watch(ctx, link.Subscription{Filters: slices.Compact(filters), AtMostOnce: true}, hear)
}

func newsFilters(device api.Device) []string {
	return []string{device.Status(), device.UpdateState(), device.Event("#")}
}

func (c *Client) watch(ctx context.Context, subscription link.Subscription, hear func(News)) error {
	listen := func(conn *link.Conn) (stop func(), err error) {
		bounded, cancel := context.WithTimeout(ctx, c.timeout)
		defer cancel()
		heard := heardTopics{}
		subscription.Receive = func(m link.Message) {
			if news, ok := readNews(m); ok && ctx.Err() == nil && !heard.repeats(m) {
				hear(news)
			}
		}
		return conn.Listen(bounded, subscription)
	}
	return c.keepListening(ctx, listen)
}

// keepListening calls listen for this connection and for each later one, until ctx ends.
func (c *Client) keepListening(ctx context.Context, listen func(*link.Conn) (stop func(), err error)) error {
	conn, reconnected := c.current()
	stop, err := listen(conn)
	if err != nil {
		return err
	}
	c.workers.Go(func() {
		defer func() { stop() }()
		for {
			select {
			case <-reconnected:
			case <-ctx.Done():
				return
			case <-c.open.Done():
				return
			}
			conn, reconnected = c.current()
			if next, err := listen(conn); err == nil {
				stop = next
			} else if ctx.Err() == nil {
				conn.Abort(link.ErrLost) // the next connection gets another try
			}
		}
	})
	return nil
}

// heardTopics holds a hash of the last message on each topic of one connection.
type heardTopics map[string]uint32

// repeats reports a stored message that has come only because another listener subscribed.
func (h heardTopics) repeats(m link.Message) bool {
	const maxTopics = 1 << 18
	sum := crc32.ChecksumIEEE(m.Payload)
	last, known := h[m.Topic]
	if known || len(h) < maxTopics {
		h[m.Topic] = sum
	}
	return m.Retained && known && last == sum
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
	hasContent := news.Status != nil || news.Update != nil || news.Event != nil
	return news, api.CheckName(string(news.Device)) == nil && hasContent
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
	hear := func(m link.Message) {
		if !m.Retained && bytes.Equal(m.Payload, payload) {
			markEchoed()
		}
	}
	// A filter that a WishWatch shares stays subscribed, and would use up the broker's few of QoS 1.
	stop, err := conn.Listen(ctx, link.Subscription{Filters: []string{topic}, AtMostOnce: true, Receive: hear})
	if err != nil {
		return err
	}
	defer stop()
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

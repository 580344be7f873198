package link

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	mqtt "github.com/eclipse/paho.mqtt.golang"
)

const (
	subscribeError = 0x80
	// filtersPerPacket is the most that AWS IoT takes in one SUBSCRIBE.
	filtersPerPacket = 8
)

// RetainedWithin is how soon after a subscription its retained messages come. MQTT does not say that there is none.
const RetainedWithin = 3 * time.Second

// ErrSubscription reports a refused one.
var ErrSubscription = errors.New("the broker refused the subscription")

// Subscription is one listener's interest. Several may share a filter.
type Subscription struct {
	Filters []string
	// AtMostOnce asks for QoS 0. By default NATS allows a connection only 63 filters of QoS 1.
	AtMostOnce bool
	// Receive gets messages in order, and must not block.
	Receive func(Message)
}

// Subscribe has receive called for the messages that match filter, while the connection lasts.
func (c *Conn) Subscribe(ctx context.Context, filter string, receive func(Message)) error {
	_, err := c.Listen(ctx, Subscription{Filters: []string{filter}, Receive: receive})
	return err
}

// Listen subscribes until stop is called. The broker sends what it has retained each time, to all who listen.
func (c *Conn) Listen(ctx context.Context, s Subscription) (stop func(), err error) {
	c.listeners.add(&s)
	stop = sync.OnceFunc(func() {
		c.listeners.remove(&s)
		go c.unsubscribeUnused(s.Filters)
	})
	if err := c.subscribe(ctx, s.Filters); err != nil {
		stop()
		return nil, err
	}
	return stop, nil
}

func (c *Conn) subscribe(ctx context.Context, filters []string) error {
	tokens, err := c.start(ctx, func() []mqtt.Token { return c.subscribeUsed(filters) })
	if err != nil {
		return err
	}
	for _, token := range tokens {
		if err := c.await(ctx, token); err != nil {
			return err
		}
		if err := refusalIn(token); err != nil {
			return err
		}
	}
	return nil
}

// refusalIn is needed because paho does not count a refusal as an error.
func refusalIn(token mqtt.Token) error {
	granted, ok := token.(*mqtt.SubscribeToken)
	if !ok {
		return nil
	}
	for filter, result := range granted.Result() {
		if result == subscribeError {
			return fmt.Errorf("%w to %s; check its ACL", ErrSubscription, filter)
		}
	}
	return nil
}

// takeSubscribingTurn keeps a subscription and its end in order on the wire.
func (c *Conn) takeSubscribingTurn() (release func()) {
	select {
	case c.subscribing <- struct{}{}:
		return func() { <-c.subscribing }
	case <-c.Lost():
		return func() {}
	}
}

func (c *Conn) subscribeUsed(filters []string) (tokens []mqtt.Token) {
	defer c.takeSubscribingTurn()()
	for some := range slices.Chunk(filters, filtersPerPacket) {
		wanted := map[string]byte{}
		for _, filter := range some {
			if level, used := c.listeners.level(filter); used {
				wanted[filter] = level
			}
		}
		if len(wanted) > 0 && c.Err() == nil {
			tokens = append(tokens, c.client.SubscribeMultiple(wanted, nil))
		}
	}
	return tokens
}

func (c *Conn) unsubscribeUnused(filters []string) {
	defer c.takeSubscribingTurn()()
	unused := slices.DeleteFunc(slices.Clone(filters), func(filter string) bool {
		_, used := c.listeners.level(filter)
		return used
	})
	for some := range slices.Chunk(unused, filtersPerPacket) {
		if c.Err() == nil {
			c.client.Unsubscribe(some...) // a subscription that stays does no harm
		}
	}
}

// listeners routes messages in paho's place. paho never acknowledges one that comes after
// its route has gone, and a broker stops sending once some twenty are unacknowledged.
type listeners struct {
	mu sync.Mutex
	// byName has the filters without a wildcard, of which there may be thousands.
	byName, byPattern map[string][]*Subscription
}

func (l *listeners) tableOf(filter string) map[string][]*Subscription {
	if l.byName == nil {
		l.byName = map[string][]*Subscription{}
		l.byPattern = map[string][]*Subscription{}
	}
	if strings.ContainsAny(filter, "+#") {
		return l.byPattern
	}
	return l.byName
}

func (l *listeners) add(s *Subscription) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, filter := range s.Filters {
		table := l.tableOf(filter)
		table[filter] = append(table[filter], s)
	}
}

func (l *listeners) remove(s *Subscription) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, filter := range s.Filters {
		table := l.tableOf(filter)
		table[filter] = slices.DeleteFunc(table[filter], func(other *Subscription) bool { return other == s })
		if len(table[filter]) == 0 {
			delete(table, filter)
		}
	}
}

// level returns the highest QoS that a filter's listeners want.
func (l *listeners) level(filter string) (level byte, used bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	all := l.tableOf(filter)[filter]
	if slices.ContainsFunc(all, func(s *Subscription) bool { return !s.AtMostOnce }) {
		level = qos
	}
	return level, len(all) > 0
}

func (l *listeners) deliver(m Message) {
	for _, s := range l.matching(m.Topic) {
		s.Receive(m)
	}
}

func (l *listeners) matching(topic string) []*Subscription {
	l.mu.Lock()
	defer l.mu.Unlock()
	found := slices.Clone(l.byName[topic])
	for pattern, all := range l.byPattern {
		if !matches(pattern, topic) {
			continue
		}
		for _, s := range all {
			if !slices.Contains(found, s) {
				found = append(found, s)
			}
		}
	}
	return found
}

// matches follows MQTT 3.1.1 §4.7.1.
func matches(pattern, topic string) bool {
	for {
		want, restOfPattern, patternGoesOn := strings.Cut(pattern, "/")
		level, restOfTopic, topicGoesOn := strings.Cut(topic, "/")
		switch {
		case want == "#":
			return true
		case want != "+" && want != level:
			return false
		case !topicGoesOn:
			return !patternGoesOn || restOfPattern == "#"
		case !patternGoesOn:
			return false
		}
		pattern = restOfPattern
		topic = restOfTopic
	}
}

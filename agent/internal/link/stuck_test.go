package link

import (
	"context"
	"errors"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	mqtt "github.com/eclipse/paho.mqtt.golang"
)

// slowPaho takes so long to start any operation, as paho does when its connection dies under one.
type slowPaho struct {
	mqtt.Client
	delay     time.Duration
	published []string
}

func (p *slowPaho) start() mqtt.Token {
	time.Sleep(p.delay)
	return &mqtt.DummyToken{}
}

func (p *slowPaho) Publish(topic string, _ byte, _ bool, _ any) mqtt.Token {
	p.published = append(p.published, topic)
	return p.start()
}

func (p *slowPaho) SubscribeMultiple(map[string]byte, mqtt.MessageHandler) mqtt.Token {
	return p.start()
}
func (p *slowPaho) Unsubscribe(...string) mqtt.Token { return p.start() }

func (p *slowPaho) connect(lasting time.Duration) *Conn {
	c := &Conn{client: p, subscribing: make(chan struct{}, 1)}
	c.alive, c.end = context.WithCancelCause(context.Background())
	time.AfterFunc(lasting, func() { c.end(ErrLost) })
	return c
}

func TestNoCallOutlastsItsConnection(t *testing.T) {
	for name, call := range map[string]func(context.Context, *Conn) error{
		"publish":   func(ctx context.Context, c *Conn) error { return c.Publish(ctx, Message{}) },
		"subscribe": func(ctx context.Context, c *Conn) error { return c.Subscribe(ctx, "a", nil) },
	} {
		synctest.Test(t, func(t *testing.T) {
			began := time.Now()
			err := call(t.Context(), (&slowPaho{delay: time.Minute}).connect(time.Second))
			if !errors.Is(err, ErrLost) || time.Since(began) != time.Second {
				t.Errorf("%s ended after %v with %v", name, time.Since(began), err)
			}
			time.Sleep(time.Minute)
		})
	}
}

func TestPumpLeavesAStuckSenderBehind(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		outbox, delivered, began := NewPublisher(nil), 0, time.Now()
		add := func(topic string) { outbox.Add(Message{Topic: topic, Delivered: func() { delivered++ }}) }
		add("first")
		add("second")
		if outbox.Pump(t.Context(), (&slowPaho{delay: time.Minute}).connect(time.Second)); time.Since(began) != time.Second {
			t.Errorf("the pump stopped after %v", time.Since(began))
		}
		time.AfterFunc(2*time.Minute, func() { add("third") }) // the stuck one has woken by then
		next := &slowPaho{}
		outbox.Pump(t.Context(), next.connect(time.Hour))
		if synctest.Wait(); !slices.Equal(next.published, []string{"first", "second", "third"}) || delivered != 3 {
			t.Errorf("the next connection got %q, and %d count as delivered", next.published, delivered)
		}
	})
}

package sandbox

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"sync"

	"apdugate/agent/api"
	"apdugate/agent/internal/link"
)

const maxTapped = 64 << 20

// Message is one that the broker has carried.
type Message struct {
	Topic   string
	Payload []byte
}

// Tap subscribes to every topic of the installation, and so sees what the broker's operator would.
type Tap struct {
	conn *link.Conn
	// endTopic marks the end: all that the broker took before comes before it.
	endTopic string
	ended    chan struct{}

	mu       sync.Mutex
	messages []Message
	size     int
	hasEnded bool
}

// Tap starts to keep the broker's messages, the retained ones first, up to 64 MiB.
func (s *Sandbox) Tap(ctx context.Context) (*Tap, error) {
	brokers, err := link.ParseBrokers([]string{s.Broker}, false)
	if err != nil {
		return nil, err
	}
	id := rand.Text()
	t := &Tap{endTopic: "apdugate/tap/" + id, ended: make(chan struct{})}
	t.conn, err = link.DialAny(ctx, link.Options{
		Brokers:    brokers,
		ClientID:   link.ClientID("tap", id),
		Filter:     "apdugate/#",
		Receive:    t.keep,
		MaxPayload: api.MaxSealedReplySize,
	})
	if err != nil {
		return nil, err
	}
	s.onClose(t.conn.Close)
	return t, nil
}

func (t *Tap) keep(m link.Message) {
	t.mu.Lock()
	defer t.mu.Unlock()
	switch {
	case t.hasEnded:
	case m.Topic == t.endTopic:
		t.hasEnded = true
		close(t.ended)
	case t.size <= maxTapped:
		t.size += len(m.Topic) + len(m.Payload)
		t.messages = append(t.messages, Message{Topic: m.Topic, Payload: m.Payload})
	}
}

// Stop returns all messages up to this call, or an error if any is missing.
func (t *Tap) Stop(ctx context.Context) ([]Message, error) {
	defer t.conn.Close()
	ctx, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	if err := t.conn.Publish(ctx, link.Message{Topic: t.endTopic, Payload: []byte("end")}); err != nil {
		return nil, err
	}
	select {
	case <-t.ended:
	case <-ctx.Done():
		return nil, fmt.Errorf("the tap's last message did not come: %w", ctx.Err())
	}
	if t.size > maxTapped {
		return nil, errors.New("the broker carried more than the tap keeps")
	}
	return t.messages, nil
}

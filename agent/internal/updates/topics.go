package updates

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"

	"apdugate/agent/api"
	"apdugate/agent/internal/describe"
	"apdugate/agent/internal/link"
	"apdugate/agent/internal/news"
	"apdugate/firmware"
)

// Outbox queues messages for the broker.
type Outbox interface{ Add(link.Message) }

// Parts is what [Topics] works with.
type Parts struct {
	Device   api.Device
	Home     firmware.Home
	Settings func() Settings
	Outbox   Outbox
	News     news.Teller
	Log      *slog.Logger
}

// Topics is a [Follower] on update/desired and update/state.
type Topics struct {
	*Follower
	parts Parts

	state atomic.Pointer[api.UpdateState]
	// asked is set while a message on update/desired waits for its answer.
	asked      atomic.Bool
	publishing sync.Mutex
}

// NewTopics returns one that is not yet subscribed.
func NewTopics(parts Parts) *Topics {
	t := &Topics{parts: parts}
	t.Follower = New(parts.Home, parts.Settings, t.report)
	return t
}

// Subscribe is for each new connection. A broker that refuses costs us updates, and nothing else.
func (t *Topics) Subscribe(ctx context.Context, conn *link.Conn) {
	t.publishState()
	err := t.Listen(conn.Lost(), func(hear func([]byte)) error {
		return conn.Subscribe(ctx, t.parts.Device.UpdateDesired(), func(m link.Message) {
			t.asked.Store(true)
			hear(m.Payload)
		})
	})
	if err != nil && ctx.Err() == nil && conn.Err() == nil {
		t.parts.Log.Warn("updates over MQTT are off", "error", err)
	}
}

// report publishes a change, and any answer to update/desired.
func (t *Topics) report(state api.UpdateState) {
	old := t.state.Swap(&state)
	asked := t.asked.Swap(false)
	if old != nil && *old == state && !asked {
		return
	}
	t.parts.News.Tell(news.Update(state))
	t.publishState()
	t.logChange(old, state)
}

func (t *Topics) logChange(old *api.UpdateState, state api.UpdateState) {
	log := t.parts.Log
	if old != nil && old.Phase.CanBeCancelled() && old.Sequence != state.Sequence {
		log.Info("update", "state", "cancelled", "version", old.Version)
	}
	isOnlyProgress := old != nil &&
		old.Phase == state.Phase && old.Sequence == state.Sequence && old.Reason == state.Reason
	switch {
	case state.Phase == api.UpdateIdle, isOnlyProgress:
	case state.Reason != "":
		log.Warn("update", "state", state.Phase, "version", state.Version, "reason", state.Reason)
	default:
		log.Info("update", "state", state.Phase, "version", state.Version)
	}
}

func (t *Topics) publishState() {
	t.publishing.Lock()
	defer t.publishing.Unlock()
	state := t.state.Load()
	if state == nil {
		return
	}
	t.parts.Outbox.Add(link.Message{
		Topic:    t.parts.Device.UpdateState(),
		Payload:  describe.JSON(*state),
		Retained: true,
	})
}

package agent

import (
	"context"
	"fmt"
	"strings"

	"apdugate/agent/api"
	"apdugate/agent/internal/link"
)

// followUpdates subscribes on a new connection. A broker that refuses costs us updates, and nothing else.
func (a *Agent) followUpdates(ctx context.Context, conn *link.Conn) {
	a.publishUpdateState()
	err := a.updates.Listen(conn.Lost(), func(hear func([]byte)) error {
		return conn.Subscribe(ctx, a.device.UpdateDesired(), func(m link.Message) {
			a.updateAsked.Store(true)
			hear(m.Payload)
		})
	})
	if err != nil && ctx.Err() == nil && conn.Err() == nil {
		a.log.Warn("updates over MQTT are off", "error", err)
	}
}

// onUpdateState publishes a change, and any answer to update/desired.
func (a *Agent) onUpdateState(state api.UpdateState) {
	old := a.updateState.Swap(&state)
	if asked := a.updateAsked.Swap(false); old != nil && *old == state && !asked {
		return
	}
	a.publishUpdateState()
	a.audience.say(strings.TrimSpace(fmt.Sprint("update ", state.Version, " ", state.Phase, " ", state.Reason)))
	if old != nil && old.Phase.CanBeCancelled() && old.Sequence != state.Sequence {
		a.log.Info("update", "state", "cancelled", "version", old.Version)
	}
	switch {
	case state.Phase == api.UpdateIdle, old != nil && old.Phase == state.Phase && old.Sequence == state.Sequence && old.Reason == state.Reason:
	case state.Reason != "":
		a.log.Warn("update", "state", state.Phase, "version", state.Version, "reason", state.Reason)
	default:
		a.log.Info("update", "state", state.Phase, "version", state.Version)
	}
}

func (a *Agent) publishUpdateState() {
	a.updateOrder.Lock()
	defer a.updateOrder.Unlock()
	if state := a.updateState.Load(); state != nil {
		a.outbox.Add(link.Message{Topic: a.device.UpdateState(), Payload: encode(*state), Retained: true})
	}
}

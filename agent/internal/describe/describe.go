// Package describe puts what the gateway knows into the forms that others read.
package describe

import (
	"encoding/hex"
	"encoding/json"
	"slices"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/config"
	"apdugate/agent/control"
	"apdugate/agent/internal/access"
	"apdugate/agent/internal/session"
)

// Card describes a card with its ATR.
func Card(view session.CardView) api.Card {
	return api.Card{
		Handle: view.Handle,
		Type:   string(view.Type),
		Reader: view.Reader,
		ATR:    hex.EncodeToString(view.ATR),
		Locked: view.Locked,
		Fault:  view.Fault,
	}
}

// Lock returns nil for a card that is free.
func Lock(card session.CardView) *control.Lock {
	if !card.Locked {
		return nil
	}
	held := card.Lock
	lock := &control.Lock{
		Mandant: held.Mandant,
		User:    held.User,
		Counter: held.Counter,
		Sealed:  held.Sealed,
		Running: held.Deadline.IsZero(),
	}
	if !held.Local {
		lock.Client = held.Client
	}
	if !lock.Running {
		lock.TimeLeft = max(time.Until(held.Deadline), 0)
	}
	return lock
}

// Sealing returns nil while that is off.
func Sealing(cfg *config.Config) *control.Sealing {
	if !cfg.Sealing.IsOn() {
		return nil
	}
	sealing := &control.Sealing{Required: []string{}, Optional: []string{}}
	for _, rule := range cfg.Access {
		clients := &sealing.Optional
		if access.Rules(cfg.Access).MustSeal(rule.Client) {
			clients = &sealing.Required
		}
		if !slices.Contains(*clients, rule.Client) {
			*clients = append(*clients, rule.Client)
		}
	}
	return sealing
}

// JSON encodes a message for the broker.
func JSON[T api.Reply | api.Event | api.Status | api.UpdateState](message T) []byte {
	payload, err := json.Marshal(message)
	if err != nil {
		panic(err) // these types hold nothing that JSON lacks
	}
	return payload
}

package control

import (
	"time"

	"apdugate/agent/api"
)

// Status is all that the agent tells of itself. It holds no card data.
type Status struct {
	Device  string `json:"device"`
	Version string `json:"version"`
	BootID  string `json:"bootId"`
	// Uptime and the other durations are in nanoseconds.
	Uptime   time.Duration    `json:"uptime"`
	Broker   Broker           `json:"broker"`
	Readers  []Reader         `json:"readers"`
	Update   *api.UpdateState `json:"update,omitempty"`
	Warnings []string         `json:"warnings,omitempty"`
}

// Broker is the state of the link.
type Broker struct {
	Connected bool   `json:"connected"`
	URL       string `json:"url,omitempty"`
	// For is how long it has been in this state.
	For time.Duration `json:"for"`
	// Error is why the last attempt or connection ended.
	Error string `json:"error,omitempty"`
}

// Reader is a reader, with its card if it holds one.
type Reader struct {
	Name string    `json:"name"`
	Card *api.Card `json:"card,omitempty"`
}

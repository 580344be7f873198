package link

import (
	"crypto/tls"
	"net/url"

	"apdugate/agent/internal/egress"
)

// Options says how to connect.
type Options struct {
	Brokers            []*url.URL
	Route              egress.Route
	TLS                *tls.Config
	ClientID           string
	Username, Password string
	Will               *Message
	// Filter is subscribed to before a connection counts as made.
	Filter string
	// Receive gets messages in order, and must not block. A payload of over
	// about 2 MiB arrives cut short.
	Receive func(Message)
}

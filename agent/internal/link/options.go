package link

import (
	"crypto/tls"
	"net/url"
	"strings"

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
	// MoreFilters are subscribed to with it. Filter may then be empty.
	MoreFilters []string
	// Receive gets messages in order, and must not block.
	Receive func(Message)
	// MaxPayload is about where a message is cut short, if that is more than 2 MiB.
	MaxPayload int
	// Useless, if set, tells from a large message's size and flag that it would be refused or ignored. Where such a
	// one would block the line, only its start is received, padded with zeros, and a [ClogError] ends the connection.
	Useless func(size int, retained bool) bool
}

// ClientID makes one of a name, for the broker's log, and a secret. NATS refuses an id with a dot.
func ClientID(name, secret string) string {
	return strings.ReplaceAll(name, ".", "_") + "-" + secret
}

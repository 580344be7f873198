package broker

import (
	"log/slog"

	"apdugate/agent/internal/link"
	"apdugate/agent/internal/news"
)

// NewOutbox returns the queue for all that the gateway publishes. It tells of each message that is given up.
func NewOutbox(teller news.Teller, log *slog.Logger) *link.Publisher {
	return link.NewPublisher(func(m link.Message, cause error) {
		teller.Tell(news.Dropped{Count: 1})
		log.Warn("dropped a message", "topic", m.Topic, "reason", cause)
	})
}

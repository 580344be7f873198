package link

import (
	"errors"
	"maps"
	"time"
)

const (
	// QuarantineTime is how long a topic is left out before it gets another try.
	QuarantineTime = 5 * time.Minute
	maxQuarantined = 256
)

// Quarantine holds the topics that a gateway does not subscribe to for now, because that would end the
// connection again. A retained message comes with every subscription, and only its sender can clear it.
// It is for one goroutine, and its zero value is ready.
type Quarantine struct {
	until map[string]time.Time
}

// Add leaves a topic out.
func (q *Quarantine) Add(topic string) {
	if q.until == nil {
		q.until = map[string]time.Time{}
	}
	maps.DeleteFunc(q.until, func(_ string, until time.Time) bool { return !time.Now().Before(until) })
	if len(q.until) < maxQuarantined {
		q.until[topic] = time.Now().Add(QuarantineTime)
	}
}

// Learn adds the topic of a retained message that has ended a connection, and returns it, or else "".
func (q *Quarantine) Learn(loss error) (topic string) {
	clog, ok := errors.AsType[*ClogError](loss)
	if !ok || !clog.Retained {
		return ""
	}
	q.Add(clog.Topic)
	return clog.Topic
}

// Covers reports whether a subscription would take in a topic that is left out.
func (q *Quarantine) Covers(filter string) bool {
	for topic, until := range q.until {
		if matches(filter, topic) && time.Now().Before(until) {
			return true
		}
	}
	return false
}

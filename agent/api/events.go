package api

import (
	"slices"
	"strconv"
	"strings"
	"time"
)

// EventTopic names a kind of event.
type EventTopic string

// The events.
const (
	ScenarioTimeout    EventTopic = "CARD/SecureSendAPDU/TIMEOUT"
	SessionTimeout     EventTopic = "CARD/SESSION/TIMEOUT"
	CardInserted       EventTopic = "CARD/INSERTED"
	CardRemoved        EventTopic = "CARD/REMOVED"
	ReaderConnected    EventTopic = "CT/CONNECTED"
	ReaderDisconnected EventTopic = "CT/DISCONNECTED"
	MaintenanceStarted EventTopic = "MAINTENANCE/STARTED"
	MaintenanceEnded   EventTopic = "MAINTENANCE/ENDED"
	SessionReleased    EventTopic = "CARD/SESSION/RELEASED"
	EventsDropped      EventTopic = "EVENTS/DROPPED"
	BootupComplete     EventTopic = "BOOTUP/BOOTUP_COMPLETE"
)

// Event is something that happened on a gateway. It may be delivered twice;
// BootID and Seq tell.
type Event struct {
	Topic    EventTopic `json:"topic"`
	Type     string     `json:"type"`
	Severity string     `json:"severity"`
	Time     time.Time  `json:"time"`
	BootID   string     `json:"bootId"`
	// Seq counts from 1 within one BootID. A gap means that events were lost.
	Seq        uint64     `json:"seq"`
	Parameters Parameters `json:"parameters"`
}

// Parameters holds an event's details. Each kind sets only some.
type Parameters struct {
	// Value is true when a timer runs out, and false when its owner is told.
	Value      *bool  `json:"Value,omitempty"`
	CardHandle string `json:"CardHandle,omitempty"`
	CardType   string `json:"CardType,omitempty"`
	Reader     string `json:"Reader,omitempty"`
	SessionID  string `json:"SessionID,omitempty"`
	// Timer is "Konnektor" for the wait for a first scenario, and "PoPP" for a scenario's timeSpan.
	Timer   string `json:"Timer,omitempty"`
	Version string `json:"Version,omitempty"`
	// User is the technician's account on the gateway.
	User string `json:"User,omitempty"`
	// Count is how many events were dropped.
	Count int `json:"Count,omitempty"`
}

// Status is a gateway's retained state, and its will.
type Status struct {
	Online  bool     `json:"online"`
	Version string   `json:"version"`
	BootID  string   `json:"bootId"`
	Readers []Reader `json:"readers"`
	// Warnings tells of settings and faults that an operator should know about.
	Warnings []string `json:"warnings,omitempty"`
	// Certificates holds the first to expire for each use.
	Certificates []Certificate `json:"certificates,omitempty"`
	// SealingKey is a JWS with the key for sealed requests. It is all that the gateway signs of its status.
	SealingKey string `json:"sealingKey,omitempty"`
}

// Certificate is one that a gateway's configuration names.
type Certificate struct {
	// Use is the configuration's key, as in "mqtt.cert".
	Use      string    `json:"use"`
	Name     string    `json:"name"`
	NotAfter time.Time `json:"notAfter"`
}

// ExpiryNotice is how long before its expiry a certificate is pointed out.
const ExpiryNotice = 30 * 24 * time.Hour

// Summary puts an event into one line.
func (e Event) Summary() string {
	p := e.Parameters
	words := []string{string(e.Topic), p.CardType, p.Reader, p.Timer, p.Version}
	words = slices.DeleteFunc(words, func(word string) bool { return word == "" })
	if p.Value != nil && !*p.Value {
		words = append(words, "(its owner has been told)")
	}
	if p.Count > 0 {
		words = append(words, strconv.Itoa(p.Count))
	}
	if p.User != "" {
		words = append(words, "by "+p.User)
	}
	return strings.Join(words, " ")
}

// Reader is a card reader, with its card if it holds one.
type Reader struct {
	Name string `json:"name"`
	Card *Card  `json:"card,omitempty"`
	// Fault says why the reader does not work, if it does not.
	Fault string `json:"fault,omitempty"`
}

package control

import (
	"time"

	"apdugate/agent/api"
	"apdugate/agent/config"
	"apdugate/scenario"
)

// Status is all that the agent tells of itself. It holds no card data.
type Status struct {
	Device  string `json:"device"`
	Version string `json:"version"`
	BootID  string `json:"bootId"`
	// Uptime and the other durations are in nanoseconds.
	Uptime time.Duration `json:"uptime"`
	// SettingsAge is how long ago it read its configuration.
	SettingsAge  time.Duration     `json:"settingsAge"`
	Broker       Broker            `json:"broker"`
	Readers      []Reader          `json:"readers"`
	Certificates []api.Certificate `json:"certificates"`
	Update       *api.UpdateState  `json:"update,omitempty"`
	Maintenance  bool              `json:"maintenance"`
	Warnings     []string          `json:"warnings,omitempty"`
	// Errors holds the latest ones, oldest first.
	Errors []LoggedError `json:"errors,omitempty"`
	// Environment is missing from an older agent's status.
	Environment *Environment `json:"environment,omitempty"`
	// Files has those that it has read its settings from. An older agent's status lacks it.
	Files []config.Stamp `json:"files,omitempty"`
	// Sealing is missing while that is off.
	Sealing *Sealing `json:"sealing,omitempty"`
}

// Sealing says which clients have to seal their requests, and which may also send plain ones.
type Sealing struct {
	Required []string `json:"required"`
	Optional []string `json:"optional"`
}

// Environment is what the agent has got from whoever started it.
type Environment struct {
	Process int `json:"process"`
	// ProxyVariables holds HTTPS_PROXY and its like, without user names and passwords.
	ProxyVariables map[string]string `json:"proxyVariables,omitempty"`
}

// Broker is the state of the link.
type Broker struct {
	Connected bool   `json:"connected"`
	URL       string `json:"url,omitempty"`
	// For is how long it has been in this state.
	For time.Duration `json:"for"`
	// Error is why the last attempt or connection ended.
	Error string `json:"error,omitempty"`
	// ShortLived counts the connections in a row that ended within seconds.
	ShortLived    int `json:"shortLived,omitempty"`
	WaitingEvents int `json:"waitingEvents"`
	// DroppedEvents counts those that the broker has not yet been told of.
	DroppedEvents int `json:"droppedEvents"`
}

// Reader is a reader, with its card if it holds one.
type Reader struct {
	Name string    `json:"name"`
	Card *api.Card `json:"card,omitempty"`
	Lock *Lock     `json:"lock,omitempty"`
	// Fault says why the reader does not work, as "cause; fix".
	Fault string `json:"fault,omitempty"`
}

// Lock is who holds a card.
type Lock struct {
	// Client is empty for a local user.
	Client  string `json:"client,omitempty"`
	Mandant string `json:"mandant,omitempty"`
	User    string `json:"user,omitempty"`
	// Counter is the one that the next scenario has to have.
	Counter int `json:"counter"`
	// Sealed is set for a session that takes only sealed calls.
	Sealed bool `json:"sealed,omitempty"`
	// Running is set while a scenario runs, and TimeLeft between two.
	Running  bool          `json:"running"`
	TimeLeft time.Duration `json:"timeLeft"`
}

// LoggedError is a warning or an error from the log.
type LoggedError struct {
	Time  time.Time `json:"time"`
	Text  string    `json:"text"`
	Count int       `json:"count"`
}

// NoticeKind says what a [Notice] tells of.
type NoticeKind string

// The kinds of notice.
const (
	EventNotice NoticeKind = "event"
	CallNotice  NoticeKind = "call"
	// StepNotice is a command that ran. Its text is the instruction's name and the status word.
	StepNotice NoticeKind = "step"
	// LogNotice is a scenario's own log message.
	LogNotice NoticeKind = "log"
	// AgentNotice is about the broker, an update, or notices that were lost.
	AgentNotice NoticeKind = "agent"
)

// Notice is something that has just happened. It holds no command or response data.
type Notice struct {
	Time     time.Time     `json:"time"`
	Kind     NoticeKind    `json:"kind"`
	Reader   string        `json:"reader,omitempty"`
	Client   string        `json:"client,omitempty"`
	Text     string        `json:"text"`
	Code     scenario.Code `json:"code,omitempty"`
	Duration time.Duration `json:"duration,omitempty"`
}

// SelfTest is how a card did.
type SelfTest struct {
	// Card has its ATR.
	Card    api.Card      `json:"card"`
	Reset   time.Duration `json:"reset"`
	Command time.Duration `json:"command"`
	// Status is the answer to SELECT of the root folder.
	Status string `json:"status"`
	// NoExtendedLength is set for a contactless eGK whose reader has refused a command with extended length.
	NoExtendedLength bool `json:"noExtendedLength,omitempty"`
}

// Loan is a reader that is lent.
type Loan struct {
	Reader      string        `json:"reader"`
	Contactless bool          `json:"contactless"`
	Duration    time.Duration `json:"duration"`
}

// DarkLED starts the warning that an LED cannot be switched.
const DarkLED = "an LED is dark: "

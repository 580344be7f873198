// Package session enforces card locks, sequence counters and timers, and runs
// scenarios (gemSpec_Kon A_25822, A_25860 and A_25895). It knows nothing of
// MQTT, JSON, signatures or readers, and takes commands only from a [verified.Scenario].
//
// One goroutine owns each card and its session. Calls wait for it in a bounded
// queue where each client has a lane of its own: one client's calls keep their
// order, and a slow certificate check holds up nobody else.
//
// The DER profile and gematik's JWT profile share all of this. Their
// differences are the table in profile.go.
package session

import (
	"context"
	"time"

	"apdugate/agent/internal/verified"
	"apdugate/drivers"
	"apdugate/scenario"
	"apdugate/scenario/apdu"
)

// Caller is who makes a call.
type Caller struct {
	Owner
	Workplace string
	// Sealed says that the client itself vouches for the call, and not just the broker.
	// A session that such a call has opened takes no others.
	Sealed bool
}

// Owner is what, with a card, makes a card session (TUC_KON_026).
type Owner struct{ Mandant, Client, User string }

// Op is what a call asks for.
type Op int

// The operations.
const (
	RunDER Op = iota
	RunJWT
	Start
	Stop
	// StartLocal and RunLocal are a technician's. Their time span is how long they may stay idle.
	StartLocal
	RunLocal
	// ResetLocal resets the card within such a session, and has the ATR as its result.
	ResetLocal
	// Release ends whichever session holds the card.
	Release
)

// Call is one request.
type Call struct {
	Op Op
	// Caller needs only its Client for RunJWT and Stop, which go by the session's id.
	Caller Caller
	// Handle may be empty where the caller reaches one card that can be used.
	Handle string
	// CAN opens a contactless eGK. It counts only in a call that opens a session.
	CAN string
	// Patience, if set, cuts a local call's wait for the card short. Its deadline replaces the one for a command.
	Patience context.Context
	// Cold is for ResetLocal.
	Cold bool
	// SessionID names a session, as bytes or as text. For a signed scenario it only chooses the queue.
	SessionID []byte
	// Verify returns the scenario of RunDER and RunJWT. It is bounded in time.
	Verify func(context.Context) (verified.Scenario, error)
	// Unsigned is the scenario of RunLocal. StartLocal takes only its time span.
	Unsigned verified.Scenario
	// Reply is called exactly once, and must not block.
	Reply func(Outcome)

	arrived time.Time
}

// Outcome is how a call ended.
type Outcome struct {
	// Err is nil or a [*scenario.Error]. 4284 is only a warning.
	Err error
	// SessionID and Handle are set unless the call was refused. Release keeps a sealed session's id to itself.
	SessionID, Handle string
	Results           scenario.ResultList
	InDoubt           bool
}

// Config sets up an [Engine].
type Config struct {
	// Types lists the card types that may be used. Empty admits all.
	Types []CardType
	// CardTimeout bounds one command, and one reset.
	CardTimeout time.Duration
	// StartTimeout is how long StartCardSession waits for the first scenario.
	StartTimeout time.Duration
	// Reaches returns nil if the caller may use the reader.
	Reaches func(caller Caller, reader string) error
	// Notify must neither block nor call the engine.
	Notify func(Event)
	// Progress, if set, hears of each step of a scenario. It must not block.
	Progress func(Progress)
}

// Progress is a scenario's log message, or else a command that was answered.
type Progress struct {
	Reader string
	Log    *scenario.Log

	Number             int
	Class, Instruction byte
	Status             apdu.Status
	Took               time.Duration
}

// LockView is a session as others see it.
type LockView struct {
	Owner
	Local   bool
	Sealed  bool
	Counter int
	// Deadline is zero while a scenario runs.
	Deadline time.Time
}

// CardView is a card as others see it.
type CardView struct {
	Handle, Reader string
	Type           CardType
	ATR            []byte
	Technology     drivers.Technology
	// Fault says why the card could not be reached at the last try, if it could not.
	Fault  string
	Locked bool
	Lock   LockView // while Locked
}

// EventKind says what happened to a card.
type EventKind int

// The kinds of event.
const (
	Inserted EventKind = iota
	Removed
	// Changed reports a new lock state, type or fault.
	Changed
	// ScenarioTimedOut is A_25860, and LateCallerTold the 4287 that follows it.
	ScenarioTimedOut
	LateCallerTold
	// StartTimedOut and SessionTimedOut are the JWT profile's two timers.
	StartTimedOut
	SessionTimedOut
	LocalTimedOut
)

// Event is something that happened to a card.
type Event struct {
	Kind EventKind
	Card CardView
	// SessionID is set when a timer ran out, unless the session was sealed: its id is a secret.
	SessionID string
	// Err says why an inserted card could not be identified.
	Err error
}

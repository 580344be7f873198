// Package scenario defines what a producer signs and what a gateway returns.
//
// A [Scenario] is a batch of card commands, tied to its place in a session by
// an id and a counter. A [ResultList] holds the card's answers. Both travel as
// strict DER, in version 0 of gematik's format. [ParseScript] reads the same
// commands from text. Every refusal is an [Error] with one of the protocol's
// codes.
package scenario

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"apdugate/scenario/apdu"
)

// Limits of the format and of a gateway.
const (
	MaxCounter       = 32767
	MaxTimeSpan      = 32767 * time.Millisecond
	MaxSessionIDSize = 64
	MaxCommands      = 4096
	MinCommandSize   = 4
	MaxCommandSize   = 65544
	// MaxResultSize bounds the sum of one scenario's responses.
	MaxResultSize = 1 << 20
)

// Scenario is one batch in a session.
type Scenario struct {
	// SessionID is the id that the gateway drew. It is ignored at counter 0.
	SessionID []byte
	// Counter is 0 for the first scenario of a session and rises by one.
	Counter int
	// TimeSpan is how long the gateway waits for the next scenario, in whole
	// milliseconds. Zero ends the session.
	TimeSpan time.Duration
	Elements Scenario7816
}

// Scenario7816 is the list of what to send and what to expect.
type Scenario7816 []Element

// Element is an [Expect], a [Command] or a [Log].
type Element interface {
	// String returns the element as a line of a script.
	String() string
	element()
}

// Expect lists the status words that the following commands may answer. It
// holds until the next Expect. Before the first one, only 9000 is expected.
type Expect []apdu.Status

// Command is a command APDU. The gateway does not look inside.
type Command []byte

// Log is a remark for whoever watches a scenario run.
type Log struct {
	Level   Level
	Message string
}

func (Expect) element()  {}
func (Command) element() {}
func (Log) element()     {}

// Level is a log level, numbered as in SLF4J.
type Level int

// The named log levels.
const (
	LevelTrace Level = 10 * iota
	LevelDebug
	LevelInfo
	LevelWarn
	LevelError
)

var levelNames = []string{"trace", "debug", "info", "warn", "error"}

// String returns the level's name, or its number if it has none.
func (l Level) String() string {
	if l >= LevelTrace && l <= LevelError && l%10 == 0 {
		return levelNames[l/10]
	}
	return fmt.Sprint(int(l))
}

// Join lists the status words with a separator between them.
func (e Expect) Join(separator string) string {
	words := make([]string, len(e))
	for i, status := range e {
		words[i] = status.String()
	}
	return strings.Join(words, separator)
}

// Step is a command with the status words in force for it.
type Step struct {
	Command Command
	Expect  Expect
}

// Accepts reports whether the scenario goes on after this response.
func (s Step) Accepts(response apdu.Response) bool {
	return slices.Contains(s.Expect, response.Status())
}

// Steps pairs each command with its expected status words.
func (list Scenario7816) Steps() []Step {
	var steps []Step
	expect := Expect{apdu.OK}
	for _, element := range list {
		switch element := element.(type) {
		case Expect:
			expect = element
		case Command:
			steps = append(steps, Step{Command: element, Expect: expect})
		}
	}
	return steps
}

// ResultList holds the response to each command that ran, in order.
type ResultList []apdu.Response

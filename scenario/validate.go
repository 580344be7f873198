package scenario

import (
	"time"
	"unicode/utf8"
)

// Validate checks the ranges of the format. The error is an [*Error] with
// [CodeMalformed] for too many commands and [CodeInvalidContent] otherwise.
func (s Scenario) Validate() error {
	if err := s.Elements.validate(); err != nil {
		return err
	}
	switch {
	case len(s.SessionID) > MaxSessionIDSize:
		return invalid("the session id has %d bytes, more than %d", len(s.SessionID), MaxSessionIDSize)
	case s.Counter < 0 || s.Counter > MaxCounter:
		return invalid("the sequence counter %d is outside 0 to %d", s.Counter, MaxCounter)
	case s.TimeSpan < 0 || s.TimeSpan > MaxTimeSpan:
		return invalid("the time span %v is outside 0 to %v", s.TimeSpan, MaxTimeSpan)
	case s.TimeSpan%time.Millisecond != 0:
		return invalid("the time span %v is not a whole number of milliseconds", s.TimeSpan)
	}
	return nil
}

func (list Scenario7816) validate() error {
	commands := 0
	for i, element := range list {
		switch element := element.(type) {
		case Expect:
			if len(element) == 0 {
				return invalid("element %d expects no status word at all", i+1)
			}
		case Command:
			commands++
			if err := element.Validate(); err != nil {
				return invalid("command %d: %v", commands, MessageOf(err))
			}
		case Log:
			if !utf8.ValidString(element.Message) {
				return invalid("element %d has a log message that is not UTF-8", i+1)
			}
		default:
			return invalid("element %d is not an Expect, Command or Log value", i+1)
		}
	}
	return checkCommandCount(commands)
}

// Validate checks the command's size, which is all that the format asks of it.
func (c Command) Validate() error {
	if len(c) < MinCommandSize || len(c) > MaxCommandSize {
		return invalid("a command has %d to %d bytes, not %d", MinCommandSize, MaxCommandSize, len(c))
	}
	return nil
}

func checkCommandCount(n int) error {
	if n > MaxCommands {
		return Errorf(CodeMalformed, "the scenario has %d commands; the limit is %d", n, MaxCommands)
	}
	return nil
}

func invalid(format string, args ...any) error {
	return Errorf(CodeInvalidContent, format, args...)
}

package cli

import (
	"errors"
	"fmt"
)

type usageError struct{ error }

func (e usageError) Unwrap() error { return e.error }

// Usage marks an error as wrong usage or configuration. Nil stays nil.
func Usage(err error) error {
	if err == nil {
		return nil
	}
	return usageError{err}
}

// Usagef is [Usage] for a new error.
func Usagef(format string, args ...any) error { return Usage(fmt.Errorf(format, args...)) }

// IsUsage reports whether [Usage] has marked an error.
func IsUsage(err error) bool {
	_, isUsage := errors.AsType[usageError](err)
	return isUsage
}

type hintedError struct {
	error
	hint string
}

func (e hintedError) Unwrap() error { return e.error }

// Hint adds what to do about an error, unless one closer to its cause has done so.
func Hint(err error, format string, args ...any) error {
	if _, hinted := errors.AsType[hintedError](err); hinted {
		return err
	}
	return hintedError{err, fmt.Sprintf(format, args...)}
}

// HintOf returns what [Hint] has added to an error, if anything.
func HintOf(err error) string {
	hinted, _ := errors.AsType[hintedError](err)
	return hinted.hint
}

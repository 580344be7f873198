// Package cli holds what the two programs share: parsing, exit status, errors and output.
package cli

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"sync"
	"syscall"

	"github.com/alecthomas/kong"
	"golang.org/x/term"

	"apdugate/scenario"
	"apdugate/scenario/certs"
	"apdugate/scenario/text"
)

// Exit statuses.
const (
	exitFailure = 1
	exitUsage   = 2
)

// Main parses the command line into grammar, runs the command and exits.
// A command's Run method may take a [context.Context], which ends at the first
// interrupt, and the grammar itself.
func Main[G any](name, description string, grammar *G, options ...kong.Option) {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second interrupt kills
	certs.SetDefault(certs.Reader{Warn: warnOnce(name)})
	parser := kong.Must(grammar, append(options, kong.PostBuild(readTypedValues), kong.Name(name), kong.Description(description),
		kong.BindTo(ctx, (*context.Context)(nil)), kong.ConfigureHelp(kong.HelpOptions{Compact: true, NoExpandSubcommands: true, WrapUpperBound: 80}))...)
	command, err := parser.Parse(asTyped(parser, os.Args[1:]))
	if parseErr, ok := errors.AsType[*kong.ParseError](err); ok {
		path := name
		if selected := parseErr.Context.Selected(); selected != nil {
			path = selected.FullPath()
		}
		err = Usage(Hint(err, "see %s --help", path))
	} else if err == nil {
		err = command.Run(grammar)
	}
	if err == nil {
		os.Exit(0)
	}
	for line := range strings.Lines(err.Error()) {
		fmt.Fprintf(os.Stderr, "%s: %s\n", name, text.Printable(strings.TrimSuffix(line, "\n")))
	}
	_, isUsage := errors.AsType[usageError](err)
	if names := lookalikesIn(err.Error()); isUsage && len(names) > 0 {
		fmt.Fprintf(os.Stderr, "note: that has %s in it, as pasted text often does\n", strings.Join(names, " and "))
	}
	if hinted, ok := errors.AsType[hintedError](err); ok {
		fmt.Fprintf(os.Stderr, "hint: %s\n", text.Printable(hinted.hint))
	}
	if isUsage {
		os.Exit(exitUsage)
	}
	os.Exit(exitFailure)
}

// warnOnce returns a printer of warnings that does not repeat itself, since a file may be read many times.
func warnOnce(name string) func(error) {
	const maxRemembered = 1000
	var mu sync.Mutex
	said := map[string]bool{}
	return func(warning error) {
		mu.Lock()
		defer mu.Unlock()
		if len(said) == maxRemembered {
			clear(said)
		}
		if !said[warning.Error()] {
			said[warning.Error()] = true
			fmt.Fprintf(os.Stderr, "%s: warning: %s\n", name, text.Printable(warning.Error()))
		}
	}
}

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

// Printf writes to standard output with every string argument made harmless.
func Printf(format string, args ...any) {
	for i, arg := range args {
		if s, ok := arg.(string); ok {
			args[i] = text.Printable(s)
		}
	}
	fmt.Printf(format, args...)
}

// PrintJSON writes a report to standard output.
func PrintJSON[T any](report T) error {
	encoder := json.NewEncoder(os.Stdout)
	encoder.SetIndent("", "  ")
	return encoder.Encode(report)
}

// PrintJSONLine writes one item of a stream to standard output.
func PrintJSONLine[T any](item T) error { return json.NewEncoder(os.Stdout).Encode(item) }

// ReadScript reads a script from a file, or from standard input for "-".
func ReadScript(path string) (scenario.Script, error) {
	name, data, err := ReadInput(path)
	if err != nil {
		return scenario.Script{}, err
	}
	script, err := scenario.ParseScriptWithResets(name, data)
	return script, Usage(err)
}

// ReadInput reads a file, or standard input for "-". It also returns the name to use in errors.
func ReadInput(path string) (name string, data []byte, err error) {
	if path == "-" {
		data, err = text.ReadAll("standard input", os.Stdin)
		return "stdin", data, err
	}
	data, err = text.ReadFile(path)
	return path, data, Usage(err)
}

// IsTerminal reports whether a person is likely to read the file.
func IsTerminal(file *os.File) bool { return term.IsTerminal(int(file.Fd())) }

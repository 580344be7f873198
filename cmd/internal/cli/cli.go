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

	"io"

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
	options = append(options,
		kong.PostBuild(readTypedValues),
		kong.Name(name),
		kong.Description(description),
		kong.BindTo(ctx, (*context.Context)(nil)),
		kong.ConfigureHelp(kong.HelpOptions{Compact: true, NoExpandSubcommands: true, WrapUpperBound: Width}),
	)
	parser := kong.Must(grammar, options...)
	command, err := parser.Parse(asTyped(parser, os.Args[1:]))
	if parseErr, ok := errors.AsType[*kong.ParseError](err); ok {
		err = Usage(Hint(err, "see %s --help", commandPath(name, parseErr)))
	}
	if err == nil {
		err = command.Run(grammar)
	}
	if err == nil {
		os.Exit(0)
	}
	printError(name, err)
	if IsUsage(err) {
		os.Exit(exitUsage)
	}
	os.Exit(exitFailure)
}

func commandPath(program string, err *kong.ParseError) string {
	if selected := err.Context.Selected(); selected != nil {
		return selected.FullPath()
	}
	return program
}

func printError(program string, err error) {
	for line := range strings.Lines(err.Error()) {
		Fprintf(os.Stderr, "%s: %s\n", program, strings.TrimSuffix(line, "\n"))
	}
	lookalikes := lookalikesIn(err.Error())
	if IsUsage(err) && len(lookalikes) > 0 {
		names := strings.Join(lookalikes, " and ")
		fmt.Fprintf(os.Stderr, "note: that has %s in it, as pasted text often does\n", names)
	}
	if hint := HintOf(err); hint != "" {
		Fprintf(os.Stderr, "hint: %s\n", hint)
	}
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

// Printf writes to standard output with every string argument made harmless.
func Printf(format string, args ...any) { Fprintf(os.Stdout, format, args...) }

// Fprintf is [Printf] for any writer.
func Fprintf(w io.Writer, format string, args ...any) {
	for i, arg := range args {
		if s, ok := arg.(string); ok {
			args[i] = text.Printable(s)
		}
	}
	fmt.Fprintf(w, format, args...)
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

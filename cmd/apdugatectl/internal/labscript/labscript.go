// Package labscript reads the lines that "apdugatectl lab" takes, each of which is one request to a secure element.
package labscript

import (
	"fmt"
	"strconv"
	"strings"

	"apdugate/drivers/seacl"
	"apdugate/scenario/text"
)

// Words lists what a line may be, for help texts.
const Words = `    HEX                   send a command; also "a HEX", "b HEX", "f HEX"
    cold, warm            reset the card
    off, on               switch the field
    poll a|b|f|all        choose the types of card to look for
    diag, echo HEX        ask the client itself
    deactivate, activate  the interface
    request N [HEX]       any request, by its number`

var requests = map[string]seacl.Request{
	"a": seacl.TransmitA, "b": seacl.TransmitB, "f": seacl.TransmitF,
	"cold": seacl.ColdReset, "warm": seacl.WarmReset,
	"off": seacl.FieldOff, "on": seacl.FieldOn,
	"poll a": seacl.PollA, "poll b": seacl.PollB, "poll f": seacl.PollF, "poll all": seacl.PollAll,
	"diag": seacl.Diagnose, "echo": seacl.Echo,
	"deactivate": seacl.Deactivate, "activate": seacl.Activate,
}

// Step is one request.
type Step struct {
	Request seacl.Request
	Data    []byte
}

// Parse reads a file, which errors call name.
func Parse(name string, data []byte) ([]Step, error) {
	var steps []Step
	for i, line := range strings.Split(text.Decode(data), "\n") {
		step, err := ParseLine(line)
		if err != nil {
			return nil, fmt.Errorf("%s:%d: %w", name, i+1, err)
		}
		steps = append(steps, step...)
	}
	return steps, nil
}

// ParseLine returns no step for an empty line, and else one.
func ParseLine(line string) ([]Step, error) {
	line, _, _ = strings.Cut(strings.ToLower(line), "#")
	words := strings.Fields(line)
	if len(words) == 0 {
		return nil, nil
	}
	request, rest := cutRequest(words)
	data, err := text.Hex(strings.Join(rest, " "))
	if err != nil {
		return nil, fmt.Errorf("%w; apdugatectl lab --help lists the words", err)
	}
	return []Step{{request, data}}, nil
}

func cutRequest(words []string) (request seacl.Request, rest []string) {
	if request, ok := requests[strings.Join(words, " ")]; ok {
		return request, nil
	}
	if request, ok := requests[words[0]]; ok {
		return request, words[1:]
	}
	if words[0] == "request" && len(words) > 1 {
		if number, err := strconv.Atoi(words[1]); err == nil {
			return seacl.Request(number), words[2:]
		}
	}
	return seacl.Transmit, words
}

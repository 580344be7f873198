// Package transcript shows commands and responses to people.
package transcript

import (
	"encoding/hex"
	"fmt"
	"slices"

	"apdugate/cmd/internal/cli"
	"apdugate/scenario"
	"apdugate/scenario/apdu"
)

const bytesPerLine = 24

// Response is a response, explained.
type Response struct {
	Data    Hex    `json:"data"`
	Status  string `json:"status"`
	Meaning string `json:"meaning"`
}

// Call is a command, explained.
type Call struct {
	Command Hex    `json:"command"`
	Name    string `json:"name"`
}

// Exchange is a command that ran, explained.
type Exchange struct {
	Call
	Response
}

// Hex is bytes that are hex in JSON.
type Hex []byte

// MarshalText implements [encoding.TextMarshaler].
func (h Hex) MarshalText() ([]byte, error) { return hex.AppendEncode(nil, h), nil }

// OfResponse explains one response.
func OfResponse(response apdu.Response) Response {
	return Response{response.Data(), response.Status().String(), response.Status().Meaning()}
}

// OfCommand explains one command.
func OfCommand(command []byte) Call {
	call := Call{command, apdu.Describe(command)}
	// Transcripts end up in logs and tickets, and these commands carry PINs.
	if len(command) > 5 && slices.Contains([]byte{0x20, 0x21, 0x24, 0x26, 0x28, 0x2C}, command[1]) {
		call.Command = call.Command[:4]
		call.Name += ", data not shown"
	}
	return call
}

// Of pairs a script's commands with the responses that came.
func Of(script scenario.Scenario7816, results scenario.ResultList) []Exchange {
	steps := script.Steps()
	var views []Exchange
	for i, response := range results[:min(len(results), len(steps))] {
		views = append(views, Exchange{OfCommand(steps[i].Command), OfResponse(response)})
	}
	return views
}

// Print writes each command and its response.
func Print(exchanges []Exchange) {
	for _, exchange := range exchanges {
		PrintHex("> ", exchange.Command, exchange.Name)
		exchange.Print()
	}
}

// Print writes the data and then the status word.
func (r Response) Print() {
	if len(r.Data) > 0 {
		PrintHex("< ", r.Data, "")
	}
	cli.Printf("< %s %s\n", r.Status, r.Meaning)
}

// PrintHex wraps bytes to fit 80 columns, with a remark after them.
func PrintHex(prefix string, data []byte, remark string) {
	lines := slices.Collect(slices.Chunk(data, bytesPerLine))
	for i, chunk := range lines {
		line := fmt.Sprintf("%s% X", prefix, chunk)
		if i == len(lines)-1 && remark != "" {
			line = fmt.Sprintf("%-40s  # %s", line, remark)
		}
		cli.Printf("%s\n", line)
	}
}

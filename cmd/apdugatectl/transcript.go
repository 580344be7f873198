package main

import (
	"encoding/hex"
	"fmt"
	"slices"

	"apdugate/cmd/internal/cli"
	"apdugate/scenario"
	"apdugate/scenario/apdu"
)

const bytesPerLine = 24

// responseView is a response, explained.
type responseView struct {
	Data    hexBytes `json:"data"`
	Status  string   `json:"status"`
	Meaning string   `json:"meaning"`
}

// exchangeView is a command that ran, explained.
type exchangeView struct {
	Command hexBytes `json:"command"`
	Name    string   `json:"name"`
	responseView
}

type hexBytes []byte

func (h hexBytes) MarshalText() ([]byte, error) { return hex.AppendEncode(nil, h), nil }

func viewResponse(response apdu.Response) responseView {
	return responseView{response.Data(), response.Status().String(), response.Status().Meaning()}
}

func viewExchanges(script scenario.Scenario7816, results scenario.ResultList) []exchangeView {
	steps := script.Steps()
	var views []exchangeView
	for i, response := range results[:min(len(results), len(steps))] {
		command := steps[i].Command
		view := exchangeView{hexBytes(command), apdu.Describe(command), viewResponse(response)}
		// Transcripts end up in logs and tickets, and these commands carry PINs.
		if slices.Contains([]byte{0x20, 0x21, 0x24, 0x26, 0x28, 0x2C}, command[1]) && len(command) > 5 {
			view.Command, view.Name = view.Command[:4], view.Name+", data not shown"
		}
		views = append(views, view)
	}
	return views
}

func printExchanges(exchanges []exchangeView) {
	for _, exchange := range exchanges {
		printHex("> ", exchange.Command, exchange.Name)
		exchange.print()
	}
}

func (r responseView) print() {
	if len(r.Data) > 0 {
		printHex("< ", r.Data, "")
	}
	cli.Printf("< %s %s\n", r.Status, r.Meaning)
}

// printHex wraps bytes to fit 80 columns, with a remark after them.
func printHex(prefix string, data []byte, remark string) {
	lines := slices.Collect(slices.Chunk(data, bytesPerLine))
	for i, chunk := range lines {
		line := fmt.Sprintf("%s% X", prefix, chunk)
		if i == len(lines)-1 && remark != "" {
			line = fmt.Sprintf("%-40s  # %s", line, remark)
		}
		cli.Printf("%s\n", line)
	}
}

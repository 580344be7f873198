// Package shared finds gematik's public test data, which lies beside the checkout.
package shared

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"os"
	"path/filepath"
	"testing"
)

// Path returns the absolute path of a file under ../shared/testdata/gematik, for
// a test in a folder of build/. Without the data the test is skipped, except in CI.
func Path(t testing.TB, name string) string {
	t.Helper()
	root, err := filepath.Abs("../../../shared/testdata/gematik")
	if err == nil {
		_, err = os.Stat(root)
	}
	switch {
	case err != nil && os.Getenv("CI") != "":
		t.Fatalf("CI needs the public test data: %v", err)
	case err != nil:
		t.Skip("the public test data is not at ../shared/testdata; see docs/development.md")
	}
	return filepath.Join(root, name)
}

// Read returns the contents of a file that [Path] finds.
func Read(t testing.TB, name string) []byte {
	t.Helper()
	data, err := os.ReadFile(Path(t, name))
	if err != nil {
		t.Fatal(err)
	}
	return data
}

// Exchange is one command of a recorded trace, with its answer.
type Exchange struct{ Command, Response []byte }

// Trace is a recorded conversation with a real test card.
type Trace struct {
	CAN string
	// Keys holds the terminal's ephemeral private keys.
	Keys      [][]byte
	Exchanges []Exchange
}

// ReadTrace reads a file of JSON lines under card/.
func ReadTrace(t testing.TB, name string) Trace {
	t.Helper()
	unhex := func(digits string) []byte {
		raw, err := hex.DecodeString(digits)
		if err != nil {
			t.Fatal(err)
		}
		return raw
	}
	var trace Trace
	for line := range bytes.Lines(Read(t, "card/"+name)) {
		var entry struct {
			CAN, TX, RX string
			Keys        []string
		}
		if err := json.Unmarshal(line, &entry); err != nil {
			t.Fatal(err)
		}
		if entry.TX != "" {
			trace.Exchanges = append(trace.Exchanges, Exchange{unhex(entry.TX), unhex(entry.RX)})
			continue
		}
		trace.CAN = entry.CAN
		for _, key := range entry.Keys {
			trace.Keys = append(trace.Keys, unhex(key))
		}
	}
	return trace
}

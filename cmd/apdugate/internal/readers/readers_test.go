package readers

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"apdugate/agent/config"
	"apdugate/cmd/internal/cli"
)

func TestPCSCBlocksShareOneDriver(t *testing.T) {
	list, err := Drivers(&config.Config{StateDir: t.TempDir(), Readers: []config.Reader{
		{Driver: config.PCSC, Match: "one"},
		{Driver: config.PN532, Name: "front", Bus: config.SPI, Port: "SPI0.0"},
		{Driver: config.PCSC, Match: "two"},
		{Driver: config.SEACL, Name: "bench", Listen: "localhost:0"},
	}})
	var types []string
	for _, driver := range list {
		types = append(types, fmt.Sprintf("%T", driver))
	}
	if err != nil || !slices.Equal(types, []string{"*pn532.Driver", "*seacl.Driver", "*pcsc.Driver"}) {
		t.Errorf("got %q, %v", types, err)
	}
}

func TestWithoutAPCSCBlockNoUSBReaderIsTaken(t *testing.T) {
	list, err := Drivers(&config.Config{Readers: []config.Reader{{Driver: config.SEACL, Name: "bench"}}})
	if err != nil || len(list) != 1 {
		t.Errorf("got %v, %v", list, err)
	}
}

func TestASimulatedReaderLeadsToTheOtherProgram(t *testing.T) {
	_, err := Drivers(&config.Config{Readers: []config.Reader{{Driver: config.Sim, Name: "s"}}})
	if !strings.Contains(cli.HintOf(err), "apdugatectl sim gateway") {
		t.Errorf("got %v", err)
	}
}

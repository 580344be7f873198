package update

import (
	"testing"

	"apdugate/agent/config"
)

func TestWhichReaderBlocksAreWaitedFor(t *testing.T) {
	blocks := []config.Reader{
		{Driver: config.PCSC}, {Driver: config.PN532, Name: "front"}, {Driver: config.SEACL, Name: "bench"},
	}
	matching := []config.Reader{{Driver: config.PCSC, Match: "utrust"}}
	for _, c := range []struct {
		blocks  []config.Reader
		working []string
		lacks   bool
	}{
		{blocks, []string{"front", "uTrust 00 00"}, false},
		{blocks, []string{"front", "bench"}, true},
		{blocks, []string{"uTrust 00 00", "uTrust 00 01"}, true},
		{matching, []string{"Identiv uTrust 00 00"}, false},
		{matching, []string{"Cherry 00 00"}, true},
	} {
		if got := lacksReader(c.blocks, c.working); got != c.lacks {
			t.Errorf("with %q for %+v: got %t", c.working, c.blocks, got)
		}
	}
}

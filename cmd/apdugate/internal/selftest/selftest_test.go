package selftest

import (
	"testing"

	"apdugate/agent/api"
	"apdugate/agent/control"
)

func TestOnlyAnotherCardMayRefuse(t *testing.T) {
	for _, c := range []struct {
		card, status    string
		noExtended, bad bool
	}{
		{"EGK", "9000", false, false},
		{"EGK", "6A82", false, true},
		{"UNKNOWN", "6A82", false, false},
		{"UNKNOWN", "6F00", false, true},
		{"EGK", "9000", true, true},
	} {
		result := control.SelfTest{Card: api.Card{Type: c.card}, Status: c.status, NoExtendedLength: c.noExtended}
		if err := Explain(result).Failure(); (err != nil) != c.bad {
			t.Errorf("%+v: got %v", c, err)
		}
	}
}

func TestDescribeATR(t *testing.T) {
	for atr, want := range map[string]string{
		"3BD396FF81B1FE451F078081052D": "T=1, 16 clock cycles a bit, blocks of 254 bytes, historical bytes 80 81 05",
		"3B80800101":                   "contactless, so the reader made it up",
	} {
		if got := Explain(control.SelfTest{Card: api.Card{ATR: atr}}).DescribeATR(); got != want {
			t.Errorf("%s: got %q", atr, got)
		}
	}
	cutShort := Explain(control.SelfTest{Card: api.Card{ATR: "3B"}})
	if cutShort.Decoded != nil || cutShort.DescribeATR() == "" {
		t.Errorf("got %+v", cutShort)
	}
}

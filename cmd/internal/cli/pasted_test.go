package cli

import (
	"strings"
	"testing"
	"time"

	"github.com/alecthomas/kong"
)

type pastedFlags struct {
	File   string `arg:"" optional:""`
	Name   string `short:"n"`
	DryRun bool
	Wait   time.Duration
	At     struct{ time.Time }
	Count  int
	Size   uint8
	Form   string `enum:",pem" default:""`
}

func parsePasted(line string) (pastedFlags, error) {
	var grammar struct {
		Send pastedFlags `cmd:""`
	}
	parser := kong.Must(&grammar, kong.PostBuild(readTypedValues))
	_, err := parser.Parse(asTyped(parser, strings.Split(strings.ReplaceAll(line, "·", "\u00A0"), " ")))
	return grammar.Send, err
}

func TestPastedCommandLines(t *testing.T) {
	for line, want := range map[string]pastedFlags{ // · is a no-break space
		"send –dry‑run —name=a –count 010": {DryRun: true, Name: "a", Count: 10},
		"send · ··-–name·a·b·--dry-run":    {Name: "a\u00A0b", DryRun: true},
		"send·file –n a":                   {File: "file", Name: "a"},
		"send --name –count ·a–b":          {Name: "–count", File: "\u00A0a–b"},
		"send -- –count":                   {File: "–count"},
		"send --wait 1,5·min --form PEM":   {Wait: 90 * time.Second, Form: "pem"},
		"send --count -1 --at 1.2.2025":    {Count: -1, At: struct{ time.Time }{time.Date(2025, 2, 1, 0, 0, 0, 0, time.UTC)}},
	} {
		if got, err := parsePasted(line); err != nil || got != want {
			t.Errorf("%s: got %+v, %v", line, got, err)
		}
	}
	for line, says := range map[string]string{
		"send --wait -5s": "is negative", "send --wait 5": "unit is missing", "send --wait --dry-run": "value is missing",
		"send --size 256": "too large", "send --size -1": "is negative", "send --form der": "must be one of",
	} {
		if _, err := parsePasted(line); err == nil || !strings.Contains(err.Error(), says) {
			t.Errorf("%s: got %v", line, err)
		}
	}
}

func TestLookalikesAreNamed(t *testing.T) {
	got := strings.Join(lookalikesIn(`"gw–01\u00a0" is not a name – …`), ", ")
	if got != "an en dash (U+2013), a no-break space (U+00A0)" {
		t.Errorf("got %s", got)
	}
}

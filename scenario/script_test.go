package scenario_test

import (
	"reflect"
	"strings"
	"testing"

	"apdugate/scenario"
)

const exampleScript = `# as scriptor has it
RESET
Expect 90 00, 6281   # both will do
log INFO Select MF
00a4040c
log debug read EF.GDO
00 B0 82 \
   # a comment in mid-command
   00 00
log 10 read EF.ATR
	00 b0 9D 00 00 # EF.ATR
exit
this is never read
`

func TestParseScript(t *testing.T) {
	for _, script := range []string{exampleScript, "\uFEFF" + strings.ReplaceAll(exampleScript, "\n", "\r\n")} {
		if got, err := scenario.ParseScript("s", []byte(script)); err != nil || !reflect.DeepEqual(got, example1List) {
			t.Errorf("got %v, %v", got, err)
		}
	}
}

func TestResetsAtEitherEnd(t *testing.T) {
	for script, want := range map[string][2]bool{
		"00a4040c":                             {false, false},
		"reset\n00a4040c":                      {true, false},
		"00a4040c\nreset":                      {false, true},
		"Reset\n00a4040c\nRESET\r\nreset # \n": {true, true},
		"00a4040c\nreset\nexit\n00a4040c":      {false, true},
	} {
		got, err := scenario.ParseScriptWithResets("s", []byte(script))
		if err != nil || len(got.Elements) != 1 || [2]bool{got.ResetsFirst, got.ResetsLast} != want {
			t.Errorf("%q: got %+v, %v", script, got, err)
		}
	}
}

func TestScriptErrorsGiveFileAndLine(t *testing.T) {
	for script, want := range map[string]string{
		"\n00 A4 04 0":                 "s.apdu:2: group 4 has an odd number",
		"00 A4 04":                     "s.apdu:1: a command has 4 to 65544 bytes, not 3",
		"#\n\nexpct 9000":              `s.apdu:3: 'x' is not a hex digit; a line holds hex, "expect" or "log"`,
		"expect":                       "s.apdu:1: expect takes status words",
		"expect 9000 62":               "s.apdu:1: expect takes status words",
		"expect 63Cx":                  "s.apdu:1: expect: 'x' is not",
		"log hello":                    "s.apdu:1: log takes a level",
		"log info M\xfcller":           "s.apdu:1: the log message is not UTF-8",
		"00a4040c\nreset\n#\n00a4040c": "s.apdu:2: a scenario cannot reset",
		"\n00a4 \\\n04 \\\n\n":         "s.apdu:2: the command ends in a backslash",
		strings.Repeat("00a4040c\n", scenario.MaxCommands+1): "s.apdu:4097: the scenario has 4097 commands",
	} {
		if _, err := scenario.ParseScript("s.apdu", []byte(script)); err == nil || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("%.30q: got %v, want %s", script, err, want)
		}
	}
}

func FuzzParseScript(f *testing.F) {
	f.Add([]byte(exampleScript))
	f.Fuzz(func(t *testing.T, script []byte) {
		if list, err := scenario.ParseScript("s", script); err == nil {
			if _, err := list.MarshalBinary(); err != nil {
				t.Fatalf("the script parsed but does not encode: %v", err)
			}
		}
	})
}

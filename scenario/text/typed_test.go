package text_test

import (
	"os/exec"
	"strings"
	"testing"
	"time"

	"apdugate/scenario/text"
)

func TestDurationsAsTyped(t *testing.T) {
	for want, spellings := range map[time.Duration][]string{
		0:                       {"0", "0 s"},
		30 * time.Second:        {"30s", "30 s", "30\u00A0S", " 30 sec. ", "“30 seconds”", "PT30S", "00:00:30", "30\u200Bs", ".5min"},
		1500 * time.Millisecond: {"1,5s", "1.5 s", "1 500 ms", "1.500s"},
		90 * time.Minute:        {"1h30m", "1 h 30 min", "1 hour, 30 minutes", "1,5 Std.", "1:30:00"},
		150 * time.Minute:       {"2h,30m", "2H30M", "PT150M"},
		90 * time.Second:        {"1m,30s", "1 min,30 s", "1 min. 30 s", "1M30S"},
		7 * 24 * time.Hour:      {"7d", "7 days", "1w", "P7D", "6d24h", "7 Tage"},
		-5 * time.Second:        {"-5s", "–5 sec"},
	} {
		for _, written := range spellings {
			if got, err := text.ParseDuration(written); got != want || err != nil {
				t.Errorf("%q: got %v, %v", written, got, err)
			}
		}
	}
	for written, says := range map[string]string{
		"30": "unit is missing", "1,500s": "thousands or decimals", "2 months": "the units are", "999999w": "too long",
		"1 min.30 s": "fraction", "1 h ,5 min": "fraction", "6M": "months", "6 M": "months", "1M 2d": "months",
		"": "not a duration", "P1M": "not a duration", "1:30": "not a duration", "1 30s": "not a duration", "1h30": "not a duration",
	} {
		if _, err := text.ParseDuration(written); err == nil || !strings.Contains(err.Error(), says) {
			t.Errorf("%q: got %v", written, err)
		}
	}
}

func TestTimesAsTyped(t *testing.T) {
	midnight := time.Date(2025, 11, 7, 0, 0, 0, 0, time.UTC)
	for want, spellings := range map[time.Time][]string{
		midnight: {"2025-11-07", "2025–11–07", "2025/11/7", "7.11.2025", "20251107", "7 Nov 2025", "November 7, 2025"},
		midnight.Add(9 * time.Hour): {
			"2025-11-07T09:00:00Z", "2025-11-07t09:00z", "2025-11-07 09:00", "2025-11-07 9:00 am", "07.11.2025, 10:00 MEZ",
			"2025-11-07T10:00:00.000+01:00", "2025-11-07 10:00:00 +0100", "2025-11-07 04:00−05", "2025-11-07 09:00:00 UTC",
			"Nov  7 09:00:00 2025 GMT", "Fri Nov  7 10:00:00 CET 2025", "Fri, 07 Nov 2025 09:00:00 GMT", "20251107090000Z",
			"Fri Nov  7 09:00:00 AM UTC 2025", "Fri Nov  7 10:00:00 +01 2025", "Fri Nov  7 02:30:00 PM +0530 2025",
			"Fri 07 Nov 2025 06:00:00 AM -03",
			"notAfter=Nov  7 09:00:00 2025 GMT", "Not Before: Nov  7 09:00:00 2025 GMT",
			"Not After : Nov  7 09:00:00 2025 GMT", "notBefore=2025-11-07 09:00:00Z",
			"Next Update: Nov  7 09:00:00 2025 GMT",
		},
	} {
		for _, written := range spellings {
			if got, err := text.ParseTime(written); !got.Equal(want) || err != nil {
				t.Errorf("%q: got %v, %v", written, got, err)
			}
		}
	}
	for written, says := range map[string]string{
		"07/11/2025": "either way round", "2025-11-07 09:00 PST": "not a time", "2025-02-30": "not a time", "7.11.25": "not a time",
	} {
		if _, err := text.ParseTime(written); err == nil || !strings.Contains(err.Error(), says) {
			t.Errorf("%q: got %v", written, err)
		}
	}
}

func TestWholeNumbersAsTyped(t *testing.T) {
	for written, want := range map[string]int64{"010": 10, "08": 8, "0x10": 16, "1_000": 1000, "1\u202F000": 1000, "−1": -1, "7\u00A0": 7} {
		if got, err := text.ParseWhole(written); err != nil || got.Int64() != want {
			t.Errorf("%q: got %v, %v", written, got, err)
		}
	}
	for written, says := range map[string]string{"10 %": "percentage", "1,000": "separators", "1.5": "whole", "1 0": "whole"} {
		if _, err := text.ParseWhole(written); err == nil || !strings.Contains(err.Error(), says) {
			t.Errorf("%q: got %v", written, err)
		}
	}
}

func TestPastedHex(t *testing.T) {
	if got, err := text.Hex("00\u00A0A4"); err != nil || string(got) != "\x00\xA4" {
		t.Errorf("got %X, %v", got, err)
	}
	// Hex also reads the commands of a JWT.
	if _, err := text.Hex("00A\u200B4"); err == nil || !strings.Contains(err.Error(), "a zero-width space") {
		t.Errorf("got %v", err)
	}
	if _, err := text.Hex("00–A4"); err == nil || !strings.Contains(err.Error(), "an en dash (U+2013)") {
		t.Errorf("got %v", err)
	}
}

func TestShellWordSurvivesTheShell(t *testing.T) {
	for _, word := range []string{"a.pem", "", "it's", "$(echo x) `echo y` \"z\" \\ *", "~", "a\nb"} {
		output, err := exec.CommandContext(t.Context(), "sh", "-c", "printf '[%s]' "+text.ShellWord(word)).Output()
		if string(output) != "["+word+"]" {
			t.Errorf("%q: got %q, %v", word, output, err)
		}
	}
}

func FuzzTypedValues(f *testing.F) {
	f.Add("1,5 h 3.s")
	f.Add("2025-11-07 10:00 CET")
	f.Fuzz(func(t *testing.T, written string) {
		got, err := text.ParseDuration(written)
		if want, goErr := time.ParseDuration(written); goErr == nil && (err != nil || got != want) {
			t.Fatalf("got %v, %v; want %v", got, err, want)
		}
		moment, err := text.ParseTime(written)
		if want, goErr := time.Parse(time.RFC3339, written); goErr == nil && (err != nil || !moment.Equal(want)) {
			t.Fatalf("got %v, %v; want %v", moment, err, want)
		}
	})
}

func TestUTF16BeyondTheBasicPlaneAndDamaged(t *testing.T) {
	for data, want := range map[string]string{
		"\xFF\xFEa\x00\x3D\xD8\x11\xDD": "a\U0001F511",
		"\xFE\xFF\x00a\xD8\x3D\xDD\x11": "a\U0001F511",
		"a\x00\x3D\xD8b\x00":            "a\uFFFDb",
		"a\x00b":                        "a\uFFFD",
	} {
		if got := text.Decode([]byte(data)); got != want {
			t.Errorf("%q: got %q", data, got)
		}
	}
}

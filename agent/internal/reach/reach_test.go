package reach_test

import (
	"strings"
	"testing"

	"apdugate/agent/config"
	"apdugate/agent/internal/reach"
)

func TestGapsComeWithThePatternToWrite(t *testing.T) {
	const (
		usb        = "Identiv uTrust [CCID] (555) 01 00"
		renumbered = `pcscd's first number changes, so write "Identiv uTrust [CCID] (555) * 00"`
		replaced   = `plug that reader in, or write "Identiv uTrust [CCID] (555) * 00"`
	)
	for name, c := range map[string]struct {
		patterns, readers []string
		want              string
	}{
		"all readers":          {nil, []string{usb}, ""},
		"a match":              {[]string{"Identiv*"}, []string{usb}, ""},
		"no reader at all":     {[]string{"front"}, nil, ""},
		"one of two unplugged": {[]string{"front", "back"}, []string{"front"}, ""},
		"one of two twins":     {[]string{"Twin 00 00", "Twin 01 00"}, []string{"Twin 01 00"}, ""},

		"renumbered":             {[]string{"Identiv uTrust [CCID] (555) 00 00"}, []string{"front", usb}, renumbered},
		"renumbered, of two":     {[]string{"front", "Identiv uTrust [CCID] (555) 00 00"}, []string{"front", usb}, renumbered},
		"renumbered, with a *":   {[]string{"Identiv*00 00"}, []string{usb}, `pcscd's first number changes, so write "Identiv* 00"`},
		"another serial number":  {[]string{"Identiv uTrust [CCID] (444) 00 00"}, []string{"front", usb}, replaced},
		"part of the name":       {[]string{"utrust"}, []string{"front", usb}, replaced},
		"nothing like it":        {[]string{"back"}, []string{"front", "Other 00 01"}, `plug that reader in, or write "front" or "Other * 01"`},
		"more than it asked for": {[]string{"Twin 02 00"}, []string{"Twin 00 00", "Twin 01 00"}, `pcscd's first number changes, so write "Twin * 00" (which reaches 2 readers)`},
	} {
		var got []string
		for _, gap := range reach.Gaps([]config.Access{{Client: "a"}, {Client: "b", Readers: c.patterns}}, c.readers) {
			got = append(got, gap.Advice)
			if gap.Rule != 2 || gap.Client != "b" {
				t.Errorf("%s: got %+v", name, gap)
			}
		}
		if strings.Join(got, "\n") != c.want {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
	}
}

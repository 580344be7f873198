package config_test

import (
	"strings"
	"testing"

	"github.com/pelletier/go-toml/v2"

	"apdugate/agent/config"
)

type pastedSettings struct {
	CA           string          `toml:"ca"`
	PasswordFile string          `toml:"password_file"`
	Username     string          `toml:"username"`
	Timeout      config.Duration `toml:"timeout"`
	Enabled      bool            `toml:"enabled"`
}

func TestPastedTOMLReadsLikeTyped(t *testing.T) {
	for pasted, typed := range map[string]string{
		"\u00A0ca\u00A0=\u202F\"a\"\u200B":    `ca = "a"`,
		"c\u200Ba = \"a\u200B\u00A0\"":        `ca = "a"`,
		`ca = “it’s” # “a” \x`:                `ca = "it’s"`,
		`ca = „a“`:                            `ca = "a"`,
		`ca = "a”`:                            `ca = "a"`,
		`ca = ‘a’`:                            `ca = "a"`,
		`ca = "pki\ca.pem"`:                   `ca = "pki/ca.pem"`,
		`ca = "pki\new\root.CRT"`:             `ca = "pki/new/root.CRT"`,
		`ca = "..\\pki\\ca.pem"`:              `ca = "../pki/ca.pem"`,
		`password_file = 'secrets\token'`:     `password_file = "secrets/token"`,
		`timeout = "1,5 days"`:                `timeout = "36h"`,
		`username = 'C:\me.txt'`:              `username = 'C:\me.txt'`,
		`ca = "\u00e4 \"“a”\" – b.pem"`:       `ca = 'ä "“a”" – b.pem'`,
		"ca = '''“a”\u00A0\\b.pem\n\u00A0'''": "ca = '''“a”\u00A0\\b.pem\n\u00A0'''",
	} {
		var got, want pastedSettings
		if err := toml.Unmarshal([]byte(typed), &want); err != nil {
			t.Fatal(err)
		}
		if err := config.Decode("f", []byte(pasted), &got); err != nil || got != want {
			t.Errorf("%s: got %+v, %v", pasted, got, err)
		}
	}
}

func TestPastedTOMLIsNamedWithItsLine(t *testing.T) {
	for pasted, says := range map[string]string{
		`key–file = "a"`:         "an en dash (U+2013)",
		`ca = “a`:                "a typographic quote (U+201C)",
		`ca ＝ "a"`:               "U+FF1D",
		`ca = "C:\Users\ca.pem"`: "Windows path",
		`username = "DOM\user"`:  "backslash",
		`ca = trust.pem`:         "in quotes",
		`timeout = 30 s`:         "in quotes",
		`timeout = 30`:           "unit is missing",
		`enabled = Yes`:          "true or false",
	} {
		err := config.Decode("f", []byte("# first\n"+pasted+"\n"), new(pastedSettings))
		if err == nil || !strings.HasPrefix(err.Error(), "f:2: ") || !strings.Contains(err.Error(), says) {
			t.Errorf("%s: got %v", pasted, err)
		}
	}
}

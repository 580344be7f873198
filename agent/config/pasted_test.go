package config_test

import (
	"os"
	"path/filepath"
	"reflect"
	"runtime"
	"strings"
	"testing"
	"time"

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

func TestValuesThatWorkAsWrittenStay(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("a name cannot hold a backslash")
	}
	type settings struct {
		Anchors    []string `toml:"anchors"`
		Key        string   `toml:"key"`
		StateDir   string   `toml:"state_dir"`
		Mandant    string   `toml:"mandant"`
		Workplaces []string `toml:"workplaces"`
		Name       string   `toml:"name"`
		Match      string   `toml:"match"`
		Readers    []string `toml:"readers"`
		ActGroups  []string `toml:"act_groups"`
	}
	dir := t.TempDir()
	t.Setenv("HOME", dir)
	for _, name := range []string{"\u200Eca.pem", "Zertifi\u00ADkat.pem", `a\b.pem`, `C:\c.pem`, "d.pem\u00A0"} {
		if err := os.WriteFile(filepath.Join(dir, name), nil, 0o600); err != nil {
			t.Fatal(err)
		}
	}
	source := "anchors = ['\u200Eca.pem', \"Zertifi\u00ADkat.pem\", 'a\\b.pem', \"a\\\\b.pem\", 'C:\\c.pem',\n" +
		"'" + dir + "/d.pem\u00A0']\nkey = '~/a\\b.pem'\nstate_dir = 'new\u00ADdir'\n" +
		"\"Mandant\" = 'Pra\u00ADxis'\nworkplaces = ['w\u200B1', 'w2\u00A0']\nname = '\u200Efront'\n" +
		"match = 'ACS\u00A0'\nreaders = ['*\u200B']\nact_groups = ['a\u00ADb']\n"
	var got, want settings
	if err := toml.Unmarshal([]byte(source), &want); err != nil {
		t.Fatal(err)
	}
	err := config.Decode(filepath.Join(dir, "f"), []byte(source), &got)
	if err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+q, %v", got, err)
	}
}

func TestConfiguredDurationsIgnoreSpacesAndCase(t *testing.T) {
	for written, want := range map[string]time.Duration{
		"10 S": 10 * time.Second, "5M": 5 * time.Minute, "1 0 m": 10 * time.Minute, "1 m s": time.Millisecond,
		"1 .5h": 90 * time.Minute, "1h,30m": 90 * time.Minute,
	} {
		var got config.Duration
		if err := got.UnmarshalText([]byte(written)); err != nil || got.Duration != want {
			t.Errorf("%q: got %v, %v", written, got, err)
		}
	}
}

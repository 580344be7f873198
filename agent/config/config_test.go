package config_test

import (
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"apdugate/agent/config"
)

const minimal = `device = "gw-01"
[mqtt]
brokers = ["mqtts://broker.example"]
[trust]
anchors = ["ca.pem", "/abs/ca.pem"]
[[access]]
client = "practice"
mandant = "m1"
workplaces = ["w1"]
`

func load(t testing.TB, dir, source string) (*config.Config, error) {
	path := filepath.Join(dir, "c.toml")
	if err := os.WriteFile(path, []byte(source), 0o600); err != nil {
		t.Fatal(err)
	}
	return config.Load(path)
}

func TestDefaults(t *testing.T) {
	dir := t.TempDir()
	c, err := load(t, dir, minimal)
	if err != nil {
		t.Fatal(err)
	}
	if c.Trust.OCSP != config.OCSPRequire || c.Trust.OCSPMaxAge.Duration != time.Hour || c.Cards.Timeout.Duration != 10*time.Second ||
		!reflect.DeepEqual(c.Cards.Types, []config.CardType{config.EGK}) || !reflect.DeepEqual(c.Readers, []config.Reader{{Driver: config.PCSC}}) ||
		!reflect.DeepEqual(c.Trust.Anchors, []string{filepath.Join(dir, "ca.pem"), "/abs/ca.pem"}) || c.Maintenance.Enabled {
		t.Errorf("got %+v", c)
	}
	for name, saved := range map[string]string{
		"BOM and CRLF":      "\uFEFF" + strings.ReplaceAll(minimal, "\n", "\r\n"),
		"UTF-16":            "\xff\xfe" + strings.Join(strings.Split(minimal, ""), "\x00") + "\x00",
		"a Latin-1 comment": "# Ger\xe4t\n" + minimal,
		"letter case":       minimal + "[cards]\ntypes = [\"EGK\"]\ntimeout = \"10 S\"",
	} {
		if got, err := load(t, dir, saved); err != nil || !reflect.DeepEqual(got, c) {
			t.Errorf("%s: got %+v, %v", name, got, err)
		}
	}
}

// The example in the manual has every key.
func TestDocumentedExampleLoads(t *testing.T) {
	manual, err := os.ReadFile("../../docs/configuration.md")
	if err != nil {
		t.Fatal(err)
	}
	for _, block := range strings.Split(string(manual), "```toml\n")[1:] {
		example, _, _ := strings.Cut(block, "```")
		if !strings.HasPrefix(example, "device") {
			continue
		}
		if _, err := load(t, t.TempDir(), example); err != nil {
			t.Error(err)
		}
		return
	}
	t.Error("the manual has no whole example")
}

func TestErrors(t *testing.T) {
	for _, c := range []struct{ from, to, want string }{
		{"brokers", "broker", `c.toml:3: unknown key "mqtt.broker"; the nearest known key is "mqtt.brokers"`},
		{"[trust]", "password = 'x'\n[trust]", `:4: unknown key "mqtt.password"; the nearest known key is "mqtt.password_file"`},
		{"[trust]", "[trust]\nstate_dir = 'x'", `:5: unknown key "trust.state_dir"; the nearest known key is "state_dir", which has to stand above the first [table]`},
		{"[mqtt]", "proxy_password = 'x'\n[mqtt]", `the nearest known key is "proxy_password_file"`},
		{"[[access]]", "[[acess]]", `:6: unknown key "acess"; the nearest known key is "access"`},
		{"mandant", "mandat", `:8: unknown key "access.mandat"; the nearest known key is "access.mandant"`},
		{`["w1"]`, `"w1"`, `:9: access.workplaces must be a list`},
		{`"gw-01"`, `gw-01`, `c.toml:1:`},
		{`"m1"`, "\"M\xfcller\"", ":8: this line is not UTF-8"},
		{"[trust]", "[trust]\nocsp = 'soft'", `trust.ocsp: "soft" is not one of ["require" "off"]`},
		{"[trust]", "[trust]\nocsp = false", `:5: trust.ocsp must be a string in quotes`},
		{"[trust]", "[trust]\nroles = ['popp']", `:5: "popp" is not an OID`},
		{"[trust]", "[trust]\nocsp_max_age = 3600", `:5: "3600" is not a duration`},
		{"[trust]", "[trust]\nocsp_url = 'ocsp.example'", "trust.ocsp_url must be"},
		{"[trust]", "cert = 'a'\n[trust]", "mqtt.cert and mqtt.key go together"},
		{"[trust]", "[cards]\nsession_timeout = '5s'\n[trust]", "must be from 10s to 3m0s"},
		{"[trust]", "[cards]\ntypes = []\n[trust]", "cards.types is empty"},
		{"[trust]", "[[reader]]\nmatch = 'x'\n[trust]", "[[reader]] 1: driver is required"},
		{"[trust]", "[[reader]]\ndriver = 'pn532'\nname = 'a'\n[trust]", "takes name, bus and port"},
		{"[trust]", strings.Repeat("[[reader]]\ndriver = 'sim'\nname = 'a'\n", 2) + "[trust]", `[[reader]] 2: the name "a" is taken`},
		{"gw-01", "gw/#", `device: "gw/#" is not a name`},
		{"practice", "+", `[[access]] 1: client: "+" is not a name`},
		{"mqtts", "mqtt", "plain text"},
		{`device = "gw-01"`, "", "device is required"},
		{`anchors = ["ca.pem", "/abs/ca.pem"]`, "", "trust.anchors is required"},
		{`workplaces = ["w1"]`, "", "mandant and workplaces are required"},
	} {
		if _, err := load(t, t.TempDir(), strings.Replace(minimal, c.from, c.to, 1)); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("got %v\nwant %s", err, c.want)
		}
	}
}

func FuzzLoad(f *testing.F) {
	f.Add(minimal + "[[reader]]\ndriver = 'pcsc'\n[cards]\ntimeout = '1s'")
	dir := f.TempDir()
	f.Fuzz(func(t *testing.T, source string) {
		if c, err := load(t, dir, source); err == nil && (len(c.Trust.Anchors) == 0 || len(c.Access) == 0 || strings.ContainsAny(c.Device, "/+#")) {
			t.Fatalf("accepted %+v", c)
		}
	})
}

package enrol

import (
	"context"
	"crypto/ed25519"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"io"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"apdugate/agent/config"
	"apdugate/cmd/internal/cli"
	"apdugate/scenario/certs"
	"apdugate/scenario/devpki"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// site is a gateway's folder "etc", and a CA in "ca.pem".
type site struct {
	*Enrolment
	t        *testing.T
	ca       *devpki.Identity
	options  Options
	messages strings.Builder
}

func newSite(t *testing.T) *site {
	t.Chdir(t.TempDir())
	s := &site{t: t, ca: must(devpki.SelfSigned(devpki.CA("ca")))}
	s.Enrolment = &Enrolment{ConfigFile: "etc/config.toml", Messages: &s.messages, ReadInput: cli.ReadInput}
	s.RollbackWithoutSealing = func() string { return "" }
	s.options = Options{
		Device: "gw", Brokers: []string{"mqtts://b.example"}, AnchorFiles: []string{"ca.pem"},
		Clients: []string{"practice"}, Mandant: "m1", Workplace: "w1",
	}
	s.put("ca.pem", string(s.ca.CertPEM()))
	return s
}

func (s *site) put(path, content string) {
	s.t.Helper()
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		s.t.Fatal(err)
	}
}

func (s *site) begin() Result {
	s.t.Helper()
	result, err := s.Begin(s.t.Context(), s.options)
	if err != nil {
		s.t.Fatal(err)
	}
	return result
}

func (s *site) files() map[string]string {
	files := map[string]string{}
	for _, path := range must(filepath.Glob("etc/*")) {
		files[filepath.Base(path)] = string(must(os.ReadFile(path)))
	}
	return files
}

func (s *site) certify(template *x509.Certificate) {
	request := must(certs.DecodeRequest([]byte(s.files()[requestName])))
	s.put("answer.der", string(must(s.ca.Certify(template, request.PublicKey)).Raw))
}

// typist gives its answers in turn, and then leaves.
type typist []string

func (t *typist) Ask(context.Context, string) (string, error) {
	if len(*t) == 0 {
		return "", io.EOF
	}
	answer := (*t)[0]
	*t = (*t)[1:]
	return answer, nil
}

func wantError(t *testing.T, err error, part string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), part) {
		t.Errorf("got %v, want an error with %q", err, part)
	}
}

func TestEveryOptionReachesTheGateway(t *testing.T) {
	s := newSite(t)
	public, _, _ := ed25519.GenerateKey(nil)
	s.put("key.pub", string(pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: must(x509.MarshalPKIXPublicKey(public))})))
	s.put("password", "s3cret\r\n")
	s.options.CAFile = "ca.pem"
	s.options.ReleaseKeyFile = "key.pub"
	s.options.PN532Bus = "uart"
	s.options.Clients = []string{"one", "two"}
	s.options.Workplace = `room "1" \ <ä>`
	s.options.Network = Network{Proxy: new("http://me@proxy.example:3128"), ProxyPasswordFile: "password", ALPN: []string{"a,b", "c"}}
	result := s.begin()

	cfg := must(config.Load(s.ConfigFile))
	if !must(cfg.Update.ReadKeys())[0].Equal(public) || must(cfg.ReadProxyPassword()) != "s3cret" || s.files()[brokerCAName] != string(s.ca.CertPEM()) {
		t.Error("a copy differs from its source")
	}
	if cfg.Readers[0].Port != "/dev/ttyAMA0" || cfg.Access[1].Workplaces[0] != s.options.Workplace || !slices.Equal(cfg.MQTT.ALPN, []string{"a", "b", "c"}) {
		t.Errorf("got:\n%s", s.files()["config.toml"])
	}
	if len(result.Written) != len(s.files()) || result.Request != s.files()[requestName] {
		t.Errorf("got %+v", result)
	}
	for name := range s.files() {
		isSecret := name == keyName || name == proxyPasswordName
		if mode := must(os.Stat("etc/" + name)).Mode(); (mode&0o004 == 0) != isSecret {
			t.Errorf("%s has mode %v", name, mode)
		}
	}
}

func TestABadOptionLeavesNothingBehind(t *testing.T) {
	for want, spoil := range map[string]func(*Options){
		"missing flags: --device, --client": func(o *Options) { o.Device, o.Clients = "", nil },
		"is not a name":                     func(o *Options) { o.Device = "gw\n[trust]" },
		"--anchor: ":                        func(o *Options) { o.AnchorFiles = []string{"none"} },
		"--ca: ":                            func(o *Options) { o.CAFile = "none" },
		"not an Ed25519 public key":         func(o *Options) { o.ReleaseKeyFile = "ca.pem" },
		"--proxy-password-file: ":           func(o *Options) { o.Network.ProxyPasswordFile = "none" },
	} {
		s := newSite(t)
		spoil(&s.options)
		_, err := s.Begin(t.Context(), s.options)
		wantError(t, err, want)
		if _, statErr := os.Stat("etc"); !errors.Is(statErr, fs.ErrNotExist) || !cli.IsUsage(err) {
			t.Errorf("%s: the folder was made, or it is not called wrong usage", want)
		}
	}
}

func TestReplacingNeedsConsentAndKeepsTheKey(t *testing.T) {
	for name, c := range map[string]struct {
		console  Console
		force    bool
		replaces bool
	}{
		"nobody": {}, "Enter": {console: &typist{""}}, "Ctrl-D": {console: &typist{}},
		"yes": {console: &typist{"Yes"}, replaces: true}, "force": {force: true, replaces: true},
	} {
		s := newSite(t)
		s.begin()
		before := s.files()
		s.Console, s.Force = c.console, c.force
		s.options.Device, s.options.CAFile = "other", "ca.pem"
		_, err := s.Begin(t.Context(), s.options)
		if after := s.files(); (err == nil) != c.replaces || maps.Equal(before, after) == c.replaces || after[keyName] != before[keyName] {
			t.Errorf("%s: got %v, and %q", name, err, slices.Sorted(maps.Keys(after)))
		}
	}
}

func TestASecondRunOnlyClosesAnExposedKey(t *testing.T) {
	s := newSite(t)
	s.begin()
	if written := s.begin().Written; len(written) != 0 {
		t.Errorf("it wrote %q", written)
	}
	if err := os.Chmod("etc/device.key", 0o644); err != nil { //nolint:gosec // the mistake to be mended
		t.Fatal(err)
	}
	written := s.begin().Written
	if mode := must(os.Stat("etc/device.key")).Mode(); !slices.Equal(written, []string{"etc/device.key"}) || mode&0o007 != 0 {
		t.Errorf("it wrote %q, and the mode is %v", written, mode)
	}
}

func TestWhatNarrowsTrustIsNeverLost(t *testing.T) {
	s := newSite(t)
	s.begin()
	s.Force = true
	s.put(s.ConfigFile, "[trust]\nRoles = ['1.2.4']\nocsp = 'off'\n")
	s.begin()
	if got := s.files()["config.toml"]; !strings.Contains(got, `roles = ["1.2.4"]`) || !strings.HasSuffix(s.messages.String(), "leaves out trust.ocsp\n") {
		t.Errorf("it said %q, and wrote:\n%s", &s.messages, got)
	}
	s.put(s.ConfigFile, "[trust]\nRoles = [")
	if _, err := s.Begin(t.Context(), s.options); !strings.Contains(cli.HintOf(err), "would be lost") {
		t.Errorf("got %v", err)
	}
}

func TestAProxysPasswordGoesToNoOther(t *testing.T) {
	old := networkSettings{Proxy: "http://me@a.example:1", ProxyPasswordFile: "p"}
	for proxy, want := range map[string]string{
		"http://me@a.example:2": "p", "http://me@b.example:1": "", "http://you@a.example:1": "", "": "",
	} {
		if got := old.with(Network{Proxy: &proxy}); got.ProxyPasswordFile != want || got.Proxy != proxy {
			t.Errorf("%q: got %+v", proxy, got)
		}
	}
}

func TestQuestionsFillTheGapsAndEnd(t *testing.T) {
	s := newSite(t)
	s.options.Device = ""
	s.Console = &typist{"", "", "", "", "", "one too many"}
	_, err := s.Begin(t.Context(), s.options)
	wantError(t, err, "no usable answer for --device")

	s.Console = &typist{"gw-07", "none\x1b[2J", "", "", "usb", "SPI"}
	s.begin()
	cfg := must(config.Load(s.ConfigFile))
	if cfg.Device != "gw-07" || cfg.Readers[0].Bus != config.SPI || s.files()[brokerCAName] != "" {
		t.Errorf("got:\n%s", s.files()["config.toml"])
	}
	if said := s.messages.String(); !strings.Contains(said, "a USB reader needs no answer") || strings.Contains(said, "\x1b") {
		t.Errorf("it said %q", said)
	}
}

func TestOnlyItsOwnCertificateEndsTheWait(t *testing.T) {
	s := newSite(t)
	_, err := s.TakeCertificate(t.Context(), "ca.pem")
	if !cli.IsUsage(err) || !strings.Contains(cli.HintOf(err), "without --cert first") {
		t.Errorf("got %v", err)
	}
	s.begin()
	waiting := s.files()
	_, err = s.TakeCertificate(t.Context(), "ca.pem")
	wantError(t, err, "for another key")
	validFor := func(from, to time.Duration) *x509.Certificate {
		template := devpki.Client("gw")
		template.NotBefore, template.NotAfter = time.Now().Add(from), time.Now().Add(to)
		return template
	}
	for want, template := range map[string]*x509.Certificate{`names "other"`: devpki.Client("other"), "expired on": validFor(-2*time.Hour, -time.Hour)} {
		s.certify(template)
		_, err = s.TakeCertificate(t.Context(), "answer.der")
		wantError(t, err, want)
	}
	if !maps.Equal(waiting, s.files()) || waiting["device.pem.pending"] == "" {
		t.Fatal("a refusal changed the folder, or there is no note")
	}
	s.certify(validFor(time.Hour, 2*time.Hour)) // the gateway's clock is behind
	must(s.TakeCertificate(t.Context(), "answer.der"))
	s.begin()
	if files := s.files(); files["device.pem.pending"] != "" || !strings.Contains(files[certName], "BEGIN CERTIFICATE") {
		t.Errorf("got %q", slices.Sorted(maps.Keys(files)))
	}
}

func TestOnlyAnEnabledServiceThatWaitedIsStarted(t *testing.T) {
	for _, c := range []struct {
		configFile      string
		waited, enabled bool
		want            string
	}{
		{config.DefaultPath, true, true, "is-enabled start"},
		{config.DefaultPath, true, false, "is-enabled"},
		{config.DefaultPath, false, true, ""},
		{"other.toml", true, true, ""},
	} {
		s := newSite(t)
		s.ConfigFile = c.configFile
		var calls []string
		s.Systemctl = func(_ context.Context, args ...string) (string, error) {
			calls = append(calls, args[0])
			if !c.enabled {
				return "", errors.New("disabled")
			}
			return "", nil
		}
		if c.waited {
			s.put(cli.PendingNote(certName), "")
		}
		if err := s.endWait(t.Context(), certName); err != nil || strings.Join(calls, " ") != c.want {
			t.Errorf("%+v: got %q, %v", c, calls, err)
		}
	}
}

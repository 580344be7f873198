package enrol

import (
	"crypto/ed25519"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/pem"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"apdugate/agent"
	"apdugate/agent/config"
	"apdugate/cmd/internal/cli"
	"apdugate/scenario/devpki"
)

// newSealingSite has the documented set-up, in which one CA issues the broker's certificate and the gateway's.
func newSealingSite(t *testing.T) *site {
	s := newSite(t)
	s.options.CAFile = "ca.pem"
	s.PublicRoots = x509.NewCertPool()
	return s
}

func (s *site) finish(template *x509.Certificate) Result {
	s.t.Helper()
	s.certify(template)
	result, err := s.TakeCertificate(s.t.Context(), "answer.der")
	if err != nil {
		s.t.Fatal(err)
	}
	return result
}

// started returns the configuration, if an agent accepts it with all its files.
func (s *site) started() *config.Config {
	s.t.Helper()
	cfg := must(config.Load(s.ConfigFile))
	cfg.StateDir = s.t.TempDir()
	if _, err := agent.New(cfg, agent.Options{}); err != nil {
		s.t.Fatal(err)
	}
	return cfg
}

func (s *site) putEd25519Key() {
	_, key, _ := ed25519.GenerateKey(nil)
	must(0, os.Mkdir("etc", 0o700))
	s.put("etc/"+keyName, string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: must(x509.MarshalPKCS8PrivateKey(key))})))
}

func withTwoNames() *x509.Certificate {
	template := devpki.Client("gw")
	commonName := asn1.ObjectIdentifier{2, 5, 4, 3}
	template.Subject = pkix.Name{ExtraNames: []pkix.AttributeTypeAndValue{{Type: commonName, Value: "site"}, {Type: commonName, Value: "gw"}}}
	return template
}

func TestANewGatewaySealsAndStillTakesPlainRequests(t *testing.T) {
	s := newSealingSite(t)
	s.begin()
	template := devpki.Client("gw")
	template.NotBefore = time.Now().Add(time.Hour) // the gateway's clock is behind
	result := s.finish(template)
	cfg := s.started()
	if !result.Sealing.On || !cfg.Sealing.IsOn() || cfg.Access[0].Sealed || s.files()[clientCAName] != string(s.ca.CertPEM()) {
		t.Fatalf("got %+v, and:\n%s", result, s.files()["config.toml"])
	}
	if again := s.begin(); len(again.Written) != 0 || !again.Sealing.On {
		t.Errorf("the first step again: %+v", again)
	}
}

func TestOnlyTheIssuerBecomesTheClientsCA(t *testing.T) {
	s := newSealingSite(t)
	s.begin() // with the root as the broker's CA
	s.ca = must(s.ca.Issue(devpki.CA("logins")))
	s.certify(devpki.Client("gw"))
	own := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: must(os.ReadFile("answer.der"))})
	issuer := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: s.ca.Cert.Raw})
	s.put("answer.pem", string(issuer)+string(own))
	must(s.TakeCertificate(t.Context(), "answer.pem"))
	if !s.started().Sealing.IsOn() || s.files()[clientCAName] != string(issuer) {
		t.Errorf("got %q", s.files()[clientCAName])
	}
}

func TestSealingStaysOffWithAReason(t *testing.T) {
	for want, spoil := range map[string]func(*site, *x509.Certificate){
		"no valid CA at hand": func(s *site, _ *x509.Certificate) { // the broker's CA, of the same name, is only that
			s.ca = must(devpki.SelfSigned(devpki.CA("ca")))
		},
		"has issued this certificate": func(s *site, _ *x509.Certificate) { s.options.CAFile = "" },
		"is a public CA":              func(s *site, _ *x509.Certificate) { s.PublicRoots.AddCert(s.ca.Cert) },
		`"web" is a public CA`: func(s *site, _ *x509.Certificate) {
			template := devpki.CA("web")
			template.Policies = []x509.OID{must(x509.ParseOID("2.23.140.1.2.1"))}
			s.ca = must(devpki.SelfSigned(template))
			s.put("ca.pem", string(s.ca.CertPEM()))
		},
		"distrusted": func(s *site, _ *x509.Certificate) {
			must(0, os.Mkdir("etc", 0o700))
			s.put(s.ConfigFile, "trust.distrust = ['../ca.pem']")
			s.Force = true
		},
		"holds something else": func(s *site, _ *x509.Certificate) {
			must(0, os.Mkdir("etc", 0o700))
			s.put("etc/"+clientCAName, "mine")
		},
		"exactly one common name": func(_ *site, own *x509.Certificate) { *own = *withTwoNames() },
		"is a server's":           func(_ *site, own *x509.Certificate) { own.ExtKeyUsage = []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth} },
		"cannot seal; use P-256":  func(s *site, _ *x509.Certificate) { s.putEd25519Key() },
		"version 0.9":             func(s *site, _ *x509.Certificate) { s.RollbackWithoutSealing = func() string { return "0.9" } },
		"--no-sealing has asked": func(s *site, _ *x509.Certificate) {
			s.options.Sealing.Off = true
			s.begin()
			s.options.Sealing.Off = false // the choice outlasts another first step
		},
	} {
		s := newSealingSite(t)
		template := devpki.Client("gw")
		spoil(s, template)
		s.begin()
		before := s.files()
		state := s.finish(template).Sealing
		after := s.files()
		if state.On || !strings.Contains(state.Detail, want) || s.started().Sealing.IsOn() {
			t.Errorf("got %+v, want %q", state, want)
		}
		if after["config.toml"] != before["config.toml"] || after[clientCAName] != before[clientCAName] {
			t.Errorf("%s: a file has changed", want)
		}
		if keys := must(config.KeysIn("", []byte(after["config.toml"]))); slices.Contains(keys, "sealing.client_ca") {
			t.Errorf("%s: an older program would not start with %q", want, keys)
		}
	}
}

func TestRenewingDoesNotTurnSealingOn(t *testing.T) {
	s := newSealingSite(t)
	s.begin()
	plain := s.files()["config.toml"]
	s.finish(devpki.Client("gw"))
	s.put(s.ConfigFile, plain) // as an earlier release has left it
	s.Force = true
	s.begin()
	if state := s.finish(devpki.Client("gw")).Sealing; state.On || s.files()["config.toml"] != plain {
		t.Errorf("got %+v", state)
	}
}

func TestAChangeOfCANamesTheOneThatStillVouchesForClients(t *testing.T) {
	s := newSealingSite(t)
	s.begin()
	s.finish(devpki.Client("gw"))
	s.Force = true
	s.finish(devpki.Client("gw"))
	afterRenewal := s.messages.String()
	s.ca = must(devpki.SelfSigned(devpki.CA("next")))
	s.finish(devpki.Client("gw"))
	if strings.Contains(afterRenewal, "is still") || !strings.Contains(s.messages.String(), `the clients' CA is still "ca"`) {
		t.Errorf("got %q", s.messages.String())
	}
}

func TestTheSecondStepKeepsEditsByHand(t *testing.T) {
	s := newSealingSite(t)
	s.begin()
	s.put("mine.toml", "\uFEFF"+strings.ReplaceAll(s.files()["config.toml"]+"readers = ['front'] # mine\n", "\n", "\r\n"))
	must(0, os.Remove(s.ConfigFile))
	must(0, os.Symlink("../mine.toml", s.ConfigFile))
	s.finish(devpki.Client("gw"))
	cfg := s.started()
	mine := string(must(os.ReadFile("mine.toml")))
	if !cfg.Sealing.IsOn() || len(cfg.Access[0].Readers) != 1 || !strings.Contains(mine, "client_ca") || !strings.Contains(mine, "# mine") {
		t.Errorf("got:\n%s", mine)
	}
	if mode := must(os.Stat("mine.toml")).Mode(); mode != 0o600 {
		t.Errorf("the mode is %v", mode)
	}

	s = newSealingSite(t)
	s.begin()
	s.put(s.ConfigFile, s.files()["config.toml"]+"[sealing]\nclient_ca = []\n")
	if state := s.finish(devpki.Client("gw")).Sealing; state.On || s.started().Sealing.IsOn() {
		t.Errorf("got %+v", state)
	}
}

func TestSealingThatIsAskedForWorksOrFails(t *testing.T) {
	s := newSealingSite(t)
	s.options.Sealing = Sealing{Required: true}
	_, err := s.Begin(t.Context(), s.options)
	wantError(t, err, "--sealed needs --client-ca")
	s.options.Sealing = Sealing{ClientCAFiles: []string{"ca.pem"}, Off: true}
	_, err = s.Begin(t.Context(), s.options)
	wantError(t, err, "--no-sealing goes without")
	s.options.Sealing = Sealing{ClientCAFiles: []string{"none"}}
	_, err = s.Begin(t.Context(), s.options)
	wantError(t, err, "--client-ca: ")

	s.options.Sealing = Sealing{ClientCAFiles: []string{"ca.pem"}, Required: true}
	s.putEd25519Key()
	_, err = s.Begin(t.Context(), s.options)
	wantError(t, err, "cannot seal; use P-256")
	if len(s.files()) != 1 {
		t.Errorf("it left %q", slices.Sorted(maps.Keys(s.files())))
	}

	must(0, os.Remove("etc/"+keyName))
	s.PublicRoots.AddCert(s.ca.Cert)
	s.RollbackWithoutSealing = func() string { return "0.9" }
	s.begin()
	if said := s.messages.String(); !strings.Contains(said, "public CA") || !strings.Contains(said, "version 0.9") {
		t.Errorf("it said %q", said)
	}
	waiting := s.files()
	s.certify(withTwoNames())
	_, err = s.TakeCertificate(t.Context(), "answer.der")
	wantError(t, err, "exactly one common name")
	if !maps.Equal(waiting, s.files()) {
		t.Error("a refusal changed the folder")
	}
	s.finish(devpki.Client("gw"))
	if !s.started().Access[0].Sealed {
		t.Errorf("got:\n%s", s.files()["config.toml"])
	}
}

func TestSealingIsNeverLostUnasked(t *testing.T) {
	s := newSealingSite(t)
	s.options.Sealing = Sealing{ClientCAFiles: []string{"ca.pem"}, Required: true}
	s.begin()
	s.finish(devpki.Client("gw"))
	s.Force = true
	s.options.Sealing = Sealing{}
	s.options.Clients = []string{"practice", "new"}
	if got := s.begin().Sealing.Detail; got != "on; must seal: practice; may send plain requests: new" {
		t.Errorf("got %q", got)
	}
	whole := s.files()["config.toml"]
	s.put(s.ConfigFile, whole+"broken")
	if _, err := s.Begin(t.Context(), s.options); !strings.Contains(cli.HintOf(err), "sealing would be lost") {
		t.Errorf("got %v", err)
	}
	s.put(s.ConfigFile, whole)
	s.options.Sealing.Off = true
	s.begin()
	if s.started().Sealing.IsOn() || !strings.Contains(s.messages.String(), "leaves out access.sealed, sealing.client_ca") {
		t.Errorf("it said %q", &s.messages)
	}
}

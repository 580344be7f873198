package doctor_test

import (
	"crypto/ed25519"
	"crypto/x509"
	"regexp"
	"strings"
	"testing"
	"time"

	"apdugate/scenario/devpki"
)

func (p *patient) seal(clientCAs, distrust string) {
	p.configure("trust = {", "sealing.client_ca = ["+clientCAs+"]\ntrust = {distrust = ["+distrust+"], ")
}

func (p *patient) certify(change func(*x509.Certificate)) {
	template := devpki.Client("gw-01")
	change(template)
	p.install(must(p.ca.Issue(template)))
}

func (p *patient) install(own *devpki.Identity) {
	p.write("device.pem", own.CertPEM())
	p.write("device.key", must(own.KeyPEM()))
}

func (p *patient) otherCA(from, until time.Duration) {
	template := devpki.CA("other")
	template.NotBefore = time.Now().Add(from)
	template.NotAfter = time.Now().Add(until)
	p.write("other.pem", must(devpki.SelfSigned(template)).CertPEM())
}

func TestSealingIsShownWithoutAnAgent(t *testing.T) {
	p := newPatient(t)
	p.options.RollbackWithoutSealing = func() string { return "0.9" }
	if got := p.examine(); !strings.Contains(got, "skip sealing: off") || strings.Count(got, " sealing: ") != 1 {
		t.Errorf("got:\n%s", got)
	}
	p.options.RollbackWithoutSealing = func() string { return "" }
	p.configure(`["w"]}]`, `["w"]}, {client = "d", mandant = "m", workplaces = ["w"]},
		{client = "c", mandant = "n", workplaces = ["w"], sealed = true}]
		sealing.client_ca = ["ca.pem"]`)
	if got := p.examine(); !strings.Contains(got, "ok sealing: on; must seal: c; may send plain requests: d =>") || strings.Count(got, " sealing: ") != 1 {
		t.Errorf("got:\n%s", got)
	}
}

func TestSealingsFaultsAreNamed(t *testing.T) {
	const day = 24 * time.Hour
	for says, spoil := range map[string]func(*patient){
		`fail sealing: .* is for "gw-02".* => .*gw-01 as its only common name`: func(p *patient) {
			p.certify(func(own *x509.Certificate) { own.Subject.CommonName = "gw-02" })
		},
		`fail sealing: .* is a server's`: func(p *patient) {
			p.certify(func(own *x509.Certificate) { own.ExtKeyUsage = []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth} })
		},
		`fail sealing: .* key usage`: func(p *patient) {
			p.certify(func(own *x509.Certificate) { own.KeyUsage = x509.KeyUsageKeyAgreement })
		},
		`fail sealing: .* is a CA's`: func(p *patient) { p.install(must(p.ca.Issue(devpki.CA("gw-01")))) },
		`fail sealing: mqtt.cert has expired`: func(p *patient) {
			p.certify(func(own *x509.Certificate) { own.NotAfter = time.Now().Add(-time.Minute) })
		},
		`fail sealing: .* the key of "gw-01" cannot seal`: func(p *patient) {
			public, private, _ := ed25519.GenerateKey(nil)
			p.install(&devpki.Identity{Cert: must(p.ca.Certify(devpki.Client("gw-01"), public)), Key: private})
		},
		`fail sealing: the gateway has no identity`:            func(p *patient) { p.write("device.key", nil) },
		`fail sealing: .*none.pem: no such file.* => put the`:  func(p *patient) { p.seal(`"none.pem"`, "") },
		`fail sealing: .* is not a CA`:                         func(p *patient) { p.seal(`"device.pem"`, "") },
		`fail sealing: no client .* "ca" is distrusted => add`: func(p *patient) { p.seal(`"ca.pem"`, `"ca.pem"`) },
		`fail sealing: no client .* "other" is not valid yet`: func(p *patient) {
			p.otherCA(day, 99*day)
			p.seal(`"other.pem"`, "")
		},
		`fail sealing: no client .* "ca" is distrusted, and "other" has expired`: func(p *patient) {
			p.otherCA(-9*day, -day)
			p.seal(`"ca.pem", "other.pem"`, `"ca.pem"`)
		},
		`warn sealing: the client CA "other" is distrusted`: func(p *patient) {
			p.otherCA(-day, 99*day)
			p.seal(`"ca.pem", "other.pem"`, `"other.pem"`)
		},
		`warn sealing: .* refuse this gateway: the key of "gw-01"`: func(p *patient) { p.seal(`"ca.pem"`, `"device.pem"`) },
		`warn sealing: a rollback .* 0.9.* => install the package`: func(p *patient) {
			p.options.RollbackWithoutSealing = func() string { return "0.9" }
		},
	} {
		p := newPatient(t)
		p.seal(`"ca.pem"`, "")
		spoil(p)
		got := p.examine()
		if !regexp.MustCompile(says).MatchString(got) || strings.Contains(got, "ok sealing") != strings.HasPrefix(says, "warn") {
			t.Errorf("want %s in:\n%s", says, got)
		}
	}
}

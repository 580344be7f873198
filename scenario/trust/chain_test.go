package trust_test

import (
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"apdugate/scenario"
	"apdugate/scenario/devpki"
	"apdugate/scenario/trust"
)

func TestCertificateChecks(t *testing.T) {
	policy := must(x509.ParseOID("1.2.276.0.76.4.287"))
	edit := func(edit func(*x509.Certificate)) func(*world, *trust.Config) {
		return func(w *world, _ *trust.Config) { w.signer = w.issue(edit) }
	}
	forge := func(w *world, _ *trust.Config) {
		impostor := devpki.CA("ca")
		impostor.SubjectKeyId = w.ca.Cert.SubjectKeyId
		template := devpki.Signer("signer", "http://ocsp.test/")
		template.NotAfter = time.Now().Add(-time.Minute) // the signature is reported first
		w.signer = must(must(devpki.SelfSigned(impostor)).Issue(template))
	}
	for name, c := range map[string]struct {
		arrange func(*world, *trust.Config)
		want    scenario.Code
	}{
		"good":                 {edit(nil), 0},
		"nonRepudiation alone": {edit(func(c *x509.Certificate) { c.KeyUsage = x509.KeyUsageContentCommitment }), 0},
		"no key usage":         {edit(func(c *x509.Certificate) { c.KeyUsage = 0 }), 0},
		"CA as the anchor":     {func(w *world, c *trust.Config) { c.Anchors, c.Intermediates = w.ca.Chain(), nil }, 0},
		"missing intermediate": {func(_ *world, c *trust.Config) { c.Intermediates = nil }, 1027},
		"root only offered": {func(w *world, c *trust.Config) {
			c.Anchors, c.Intermediates = must(devpki.SelfSigned(devpki.CA("other"))).Chain(), append(w.ca.Chain(), w.root.Cert)
		}, 1027},
		"self-signed": {func(w *world, _ *trust.Config) {
			w.signer = must(devpki.SelfSigned(devpki.Signer("s", "http://ocsp.test/")))
		}, 1027},
		"namesake CA": {func(w *world, _ *trust.Config) { w.signer = newWorld(w.t).signer }, 1027},
		"forged":      {forge, 1024},
		"issued by a leaf": {func(w *world, c *trust.Config) {
			c.Intermediates = append(c.Intermediates, w.signer.Cert)
			w.signer = must(w.signer.Issue(devpki.Signer("child", "http://ocsp.test/")))
		}, 1024},
		"weak CA": {func(w *world, c *trust.Config) {
			w.ca = must(w.root.IssueFor(devpki.CA("weak"), must(rsa.GenerateKey(rand.Reader, 1024)))) //nolint:gosec // the point of the test
			w.signer, c.Intermediates = w.issue(nil), w.ca.Chain()
		}, 1024},
		"expired":        {edit(func(c *x509.Certificate) { c.NotAfter = time.Now().Add(-time.Minute) }), 1021},
		"not yet valid":  {edit(func(c *x509.Certificate) { c.NotBefore = time.Now().Add(time.Hour) }), 1021},
		"CA as signer":   {edit(func(c *x509.Certificate) { c.IsCA = true }), 1016},
		"encipher only":  {edit(func(c *x509.Certificate) { c.KeyUsage = x509.KeyUsageKeyAgreement }), 1016},
		"policy lacking": {func(_ *world, c *trust.Config) { c.Policies = []x509.OID{policy} }, 1018},
		"policy held": {func(w *world, c *trust.Config) {
			c.Policies = []x509.OID{policy}
			w.signer = w.issue(func(c *x509.Certificate) { c.Policies = []x509.OID{policy} })
		}, 0},
		"role lacking": {func(_ *world, c *trust.Config) { c.Roles = []x509.OID{policy} }, 4700},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			v := w.verifier(func(config *trust.Config) { c.arrange(w, config) })
			w.check(v, c.want)
			if c.want != 0 {
				w.wantRequests(0) // nobody can make us call an address of their choice
			}
		})
	}
}

func TestMissingSigner(t *testing.T) {
	if err := newWorld(t).verifier(nil).Check(t.Context(), trust.Credentials{}); !errors.Is(err, scenario.CodeNoCertificate) {
		t.Errorf("got %v", err)
	}
}

func TestCachedChainStillExpires(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t)
		template := devpki.CA("short-lived")
		template.NotAfter = time.Now().Add(time.Hour)
		w.ca = must(w.root.Issue(template))
		w.signer = w.issue(nil)
		v := w.verifier(func(c *trust.Config) { c.OCSP = trust.OCSPOff })
		w.check(v, 0)
		time.Sleep(time.Hour + time.Second)
		w.wantText(w.check(v, 1021), `"short-lived" expired`)
		w.wantRequests(0)
	})
}

func TestClockIsNamedAsTheCause(t *testing.T) {
	w := newWorld(t)
	v := w.verifier(func(c *trust.Config) { c.Now = func() time.Time { return time.Unix(0, 0) } })
	w.wantText(w.check(v, 1021), "the clock here reads 1970-01-01T00:00:00Z; if that is wrong, check time synchronisation")
}

func TestReconfigure(t *testing.T) {
	w := newWorld(t)
	v := w.verifier(nil)
	w.check(v, 0)
	for _, bad := range []trust.Config{{}, {Anchors: w.signer.Chain()}} {
		if v.Reconfigure(bad) == nil {
			t.Error("accepted a configuration without a CA")
		}
	}
	w.check(v, 0)

	w.takeResponderDown()
	must(0, v.Reconfigure(w.config()))
	w.check(v, 0) // a reload does not cost the cached answer

	must(0, v.Reconfigure(newWorld(t).config()))
	w.check(v, 1027)
}

func TestVerdictDoesNotDependOnEarlierEnvelopes(t *testing.T) {
	w := newWorld(t)
	v := w.verifier(func(c *trust.Config) { c.Intermediates = nil })
	must(0, v.Check(t.Context(), trust.Credentials{Signer: w.signer.Cert, Intermediates: w.ca.Chain()}))
	w.check(v, 1027)
}

func TestOnlyAKnownExtensionMayBeCritical(t *testing.T) {
	for last, want := range map[int]scenario.Code{3: 0, 99: 1027} { // 3 is Admission
		w := newWorld(t)
		w.signer = w.issue(func(c *x509.Certificate) {
			c.ExtraExtensions = []pkix.Extension{{Id: []int{1, 3, 36, 8, 3, last}, Critical: true, Value: []byte{0x30, 0}}}
		})
		w.check(w.verifier(nil), want)
	}
}

// Package gematik checks our code against gematik's public TEST-ONLY certificates,
// signatures and card traces. It needs only Go and the data.
package gematik

import (
	"bytes"
	"crypto/x509"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"apdugate/build/internal/shared"
	"apdugate/scenario"
	"apdugate/scenario/certs"
	"apdugate/scenario/envelope"
	"apdugate/scenario/trust"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func certificates(t testing.TB, pattern string) []*x509.Certificate {
	return must(certs.ReadFiles(must(filepath.Glob(shared.Path(t, "certs/"+pattern+".pem")))...))
}

func verifierAt(t *testing.T, moment string, edit func(*trust.Config)) *trust.Verifier {
	now := must(time.Parse(time.RFC3339, moment))
	config := trust.Config{Anchors: certificates(t, "GEM_RCA*"), Intermediates: certificates(t, "*_CA*"), OCSP: trust.OCSPOff, Now: func() time.Time { return now }}
	if edit != nil {
		edit(&config)
	}
	v := must(trust.New(config))
	t.Cleanup(v.Close)
	return v
}

func want(t *testing.T, what string, err error, code scenario.Code) {
	t.Helper()
	if scenario.CodeOf(err) != code {
		t.Errorf("%s: got %v, want %v", what, err, code)
	}
}

const in2022, in2025, in2026 = "2022-03-09T13:51:22Z", "2025-11-17T00:00:00Z", "2026-12-20T00:00:00Z"

func TestRealChains(t *testing.T) {
	for _, c := range []struct {
		name, at string
		want     scenario.Code
	}{
		{"ee-popp-sample-p256", in2025, 0}, {"ee-popp-sample-p256", in2026, 0},
		{"ee-popp-tu-p256", in2025, 1021}, {"ee-popp-tu-p256", in2026, 0},
		{"ocsp-signer-61-nist", in2025, 0}, {"ocsp-signer-61-nist", in2026, 0},
		{"ee-egk-aut-brainpool", in2025, 0}, {"ee-egk-aut-brainpool", in2026, 0},
		{"ee-fdsig-erezept-brainpool", in2025, 0}, {"ee-fdsig-erezept-brainpool", in2026, 0},
		{"ee-erezept-receipt-brainpool", in2025, 0}, {"ee-erezept-receipt-brainpool", in2026, 0},
		{"ee-erezept-receipt-brainpool", "2027-03-09T00:00:00Z", 1021}, {"ocsp-signer7-brainpool", in2022, 0},
	} {
		signer := certificates(t, c.name)[0]
		want(t, c.name+" at "+c.at, verifierAt(t, c.at, nil).Check(t.Context(), trust.Credentials{Signer: signer}), c.want)

		forged := must(certs.Parse(bytes.Replace(signer.Raw, []byte("NOT-VALID"), []byte("NOW-VALID"), 2)))
		if verifierAt(t, c.at, nil).Check(t.Context(), trust.Credentials{Signer: forged}) == nil {
			t.Errorf("%s verifies with a changed name", c.name)
		}
	}
}

func TestPoPPSignerProfile(t *testing.T) {
	oids := func(dotted string) []x509.OID { return []x509.OID{must(x509.ParseOID(dotted))} }
	for _, c := range []struct {
		name, policy, role string
		want               scenario.Code
	}{
		{"ee-popp-tu-p256", "1.2.276.0.76.4.287", "1.2.276.0.76.4.293", 0},
		{"ee-popp-sample-p256", "1.2.276.0.76.4.287", "1.2.276.0.76.4.293", 0},
		{"ee-popp-tu-p256", "1.2.276.0.76.4.287", "1.2.276.0.76.4.320", 4700},
		{"ee-fdsig-erezept-brainpool", "1.2.276.0.76.4.287", "1.2.276.0.76.4.293", 1018},
		{"ee-egk-aut-brainpool", "1.2.276.0.76.4.163", "1.2.276.0.76.4.293", 4700},
	} {
		v := verifierAt(t, in2026, func(config *trust.Config) { config.Policies, config.Roles = oids(c.policy), oids(c.role) })
		want(t, c.name+" as "+c.role, v.Check(t.Context(), trust.Credentials{Signer: certificates(t, c.name)[0]}), c.want)
	}
}

func TestRealCAsLackTheirSignersPolicy(t *testing.T) {
	signer := certificates(t, "ee-popp-tu-p256")[0]
	cas := certificates(t, "*_CA*")
	issuer := cas[slices.IndexFunc(cas, func(ca *x509.Certificate) bool { return signer.CheckSignatureFrom(ca) == nil })]
	if got := fmt.Sprint(issuer.Policies); got != "[1.2.276.0.76.4.163]" {
		t.Errorf("the CA has the policies %s", got)
	}
	policies := []x509.OID{must(x509.ParseOID("1.2.276.0.76.4.287"))}
	v := verifierAt(t, in2026, func(c *trust.Config) { c.Policies = policies })
	want(t, "the signer's policy", v.Check(t.Context(), trust.Credentials{Signer: signer}), 0)
}

func TestRealKeysCanBeDistrusted(t *testing.T) {
	receipt := must(envelope.Parse(shared.Read(t, "cms/erezept-receipt-brainpool.p7s"), envelope.Beside{}))
	for _, name := range []string{"ee-erezept-receipt-brainpool", "GEM_KOMP_CA50", "ocsp-signer7-brainpool"} {
		v := verifierAt(t, in2022, func(c *trust.Config) {
			c.OCSP = trust.OCSPStapled
			c.OCSPResponders = certificates(t, "ocsp-signer7-brainpool")
			c.Distrust = must(trust.ReadKeys(shared.Path(t, "certs/"+name+".pem")))
		})
		want(t, name, receipt.Verify(t.Context(), v), 1036)
	}
}

func TestBrainpoolCMSWithItsStaple(t *testing.T) {
	receipt := must(envelope.Parse(shared.Read(t, "cms/erezept-receipt-brainpool.p7s"), envelope.Beside{}))
	if staples := receipt.Credentials.Staples; len(staples) != 1 || !bytes.Equal(staples[0], shared.Read(t, "ocsp/erezept-receipt-good.der")) {
		t.Fatalf("found %d staples, or another than the published one", len(staples))
	}
	pinned := func(c *trust.Config) {
		c.OCSP, c.OCSPResponders = trust.OCSPStapled, certificates(t, "ocsp-signer7-brainpool")
	}
	want(t, "when signed", receipt.Verify(t.Context(), verifierAt(t, in2022, pinned)), 0)
	want(t, "years on, without OCSP", receipt.Verify(t.Context(), verifierAt(t, in2025, nil)), 0)
	want(t, "an hour on", receipt.Verify(t.Context(), verifierAt(t, "2022-03-09T14:51:22Z", pinned)), 1029)
	want(t, "responder not pinned", receipt.Verify(t.Context(), verifierAt(t, in2022, func(c *trust.Config) { c.OCSP = trust.OCSPStapled })), 1031)
	receipt.Content[100] ^= 1
	want(t, "changed", receipt.Verify(t.Context(), verifierAt(t, in2022, pinned)), 4115)
}

func TestPublicJWTs(t *testing.T) {
	for _, name := range []string{"old-claim-1", "old-claim-2", "message-claim-stpl"} {
		token := must(envelope.Parse(shared.Read(t, "scenarios/"+name+".jwt"), envelope.Beside{}))
		want(t, name, token.Verify(t.Context(), verifierAt(t, in2025, nil)), 0)
		want(t, name, token.Verify(t.Context(), verifierAt(t, in2026, nil)), 0)
		_, err := token.Scenario()
		want(t, name+" has an older schema", err, 4286)
	}

	// At this date the staple is authentic and fresh. It is about another certificate.
	token := must(envelope.Parse(shared.Read(t, "scenarios/message-claim-stpl.jwt"), envelope.Beside{}))
	err := token.Verify(t.Context(), verifierAt(t, "2025-03-05T00:00:00Z", func(c *trust.Config) { c.OCSP = trust.OCSPStapled }))
	if want(t, "unrelated staple", err, 1029); !strings.Contains(scenario.MessageOf(err), "not about the certificate") ||
		!bytes.Equal(token.Credentials.Staples[0], shared.Read(t, "ocsp/sample-stpl-unrelated.der")) {
		t.Errorf("got %v", err)
	}
}

// FuzzRealEnvelope starts from brainpool, CAdES and a staple, which our own signer cannot make.
func FuzzRealEnvelope(f *testing.F) {
	original := shared.Read(f, "cms/erezept-receipt-brainpool.p7s")
	genuine := must(envelope.Parse(original, envelope.Beside{}))
	v := must(trust.New(trust.Config{
		Anchors: certificates(f, "GEM_KOMP_CA50"), OCSP: trust.OCSPStapled, OCSPResponders: certificates(f, "ocsp-signer7-brainpool"),
		Now: func() time.Time { return must(time.Parse(time.RFC3339, in2022)) },
	}))
	f.Add(original)
	f.Fuzz(func(t *testing.T, data []byte) {
		if e, err := envelope.Parse(data, envelope.Beside{}); err == nil && e.Verify(t.Context(), v) == nil && !bytes.Equal(e.Content, genuine.Content) {
			t.Fatal("other content verifies")
		}
	})
}

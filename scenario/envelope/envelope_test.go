package envelope_test

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"go.mozilla.org/pkcs7"

	"apdugate/scenario"
	"apdugate/scenario/devpki"
	"apdugate/scenario/envelope"
	"apdugate/scenario/sign"
	"apdugate/scenario/trust"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

var (
	ca       = must(devpki.SelfSigned(devpki.CA("ca")))
	identity = must(ca.Issue(devpki.Signer("signer", "")))
	signer   = must(sign.New(identity.Chain(), identity.Key))
	verifier = must(trust.New(trust.Config{Anchors: ca.Chain(), OCSP: trust.OCSPOff}))

	sample = scenario.Scenario{
		SessionID: []byte("s-1"), Counter: 3, TimeSpan: time.Second,
		Elements: scenario.Scenario7816{scenario.Expect{0x9000, 0x6281}, scenario.Command{0, 0xB0, 0x82, 0, 0}},
	}
	content = must(sample.MarshalBinary())
)

// open does all that a gateway does with an envelope.
func open(t testing.TB, data []byte, beside envelope.Beside) (scenario.Scenario, error) {
	e, err := envelope.Parse(data, beside)
	if err == nil {
		err = e.Verify(t.Context(), verifier)
	}
	if err != nil {
		return scenario.Scenario{}, err
	}
	return e.Scenario()
}

func wantOpen(t *testing.T, name string, data []byte, beside envelope.Beside, want scenario.Code, says string) {
	t.Helper()
	got, err := open(t, data, beside)
	if scenario.CodeOf(err) != want || !strings.Contains(scenario.MessageOf(err), says) || want == 0 && !reflect.DeepEqual(got, sample) {
		t.Errorf("%s: got %+v, %v; want %v saying %q", name, got, err, want, says)
	}
}

func rsaSigner(bits int) *devpki.Identity {
	return must(ca.IssueFor(devpki.Signer("rsa", ""), must(rsa.GenerateKey(rand.Reader, bits))))
}

func TestOurSignaturesVerify(t *testing.T) {
	p384 := must(ca.IssueFor(devpki.Signer("p384", ""), must(ecdsa.GenerateKey(elliptic.P384(), rand.Reader))))
	for _, id := range []*devpki.Identity{identity, p384, rsaSigner(2048)} {
		s, name := must(sign.New(id.Chain(), id.Key)), id.Cert.Subject.CommonName
		detached := must(s.DetachedCMS(content))
		wantOpen(t, name, must(s.CMS(content)), envelope.Beside{}, 0, "")
		wantOpen(t, name, detached, envelope.Beside{Document: content}, 0, "")
		wantOpen(t, name, detached, envelope.Beside{Document: content[1:]}, 4115, "not what was signed")
		wantOpen(t, name, detached, envelope.Beside{}, 4000, "detached")
	}
	if _, err := sign.New(identity.Chain(), p384.Key); err == nil {
		t.Error("a signer took another certificate's key")
	}
}

func TestEncodings(t *testing.T) {
	der := must(signer.CMS(content))
	armoured := pem.EncodeToMemory(&pem.Block{Type: "CMS", Bytes: der})
	wide := []byte{0xFF, 0xFE}
	for _, b := range bytes.ReplaceAll(armoured, []byte("\n"), []byte("\r\n")) {
		wide = append(wide, b, 0)
	}
	for name, data := range map[string][]byte{
		"PEM": armoured, "UTF-16 PEM": wide, "base64": []byte(base64.StdEncoding.EncodeToString(der) + "\n"),
		"JWT with a BOM and CRLF": []byte("\uFEFF" + must(signer.JWT(sample)) + "\r\n"),
	} {
		wantOpen(t, name, data, envelope.Beside{}, 0, "")
	}
}

func withLibrary(build func(*pkcs7.SignedData) error) []byte {
	signed := must(pkcs7.NewSignedData(content))
	signed.SetDigestAlgorithm(pkcs7.OIDDigestAlgorithmSHA256)
	must(0, build(signed))
	return must(signed.Finish())
}

func TestCMSRefusals(t *testing.T) {
	by := func(id *devpki.Identity) func(*pkcs7.SignedData) error {
		return func(s *pkcs7.SignedData) error { return s.AddSigner(id.Cert, id.Key, pkcs7.SignerInfoConfig{}) }
	}
	good := must(signer.CMS(content))
	bare := withLibrary(func(s *pkcs7.SignedData) error {
		return s.SignWithoutAttr(identity.Cert, identity.Key, pkcs7.SignerInfoConfig{})
	})
	// The first id-data is the content's type; the signed attribute comes later.
	retype := func(der []byte) []byte { return bytes.Replace(der, []byte{0x0D, 1, 7, 1}, []byte{0x0D, 1, 7, 5}, 1) }
	var crowd []*x509.Certificate
	for range envelope.MaxCertificates {
		crowd = append(crowd, must(ca.Issue(devpki.CA("extra"))).Cert)
	}

	wantOpen(t, "no attributes", bare, envelope.Beside{}, 0, "")
	wantOpen(t, "ten certificates", good, envelope.Beside{Certificates: append(identity.Chain(), crowd[1:]...)}, 0, "")
	wantOpen(t, "eleven certificates", good, envelope.Beside{Certificates: crowd}, 4000, "limit of 10")
	wantOpen(t, "two documents", good, envelope.Beside{Document: []byte("x")}, 4000, "differs")
	for name, c := range map[string]struct {
		data []byte
		want scenario.Code
		says string
	}{
		"nothing":       {nil, 4000, "neither"},
		"unsigned":      {content, 4000, "has to be signed"},
		"S/MIME":        {[]byte("MIME-Version: 1.0\n"), 4000, "-outform DER"},
		"certificate":   {identity.CertPEM(), 4000, "CERTIFICATE"},
		"truncated":     {good[:len(good)-1], 4000, "cut short"},
		"trailing byte": {append(slices.Clone(good), 0), 4000, "stray"},
		"too deep":      {append(bytes.Repeat([]byte{0x30, 0x80}, 33), make([]byte, 66)...), 4000, "limit of 32"},
		"no signer":     {withLibrary(func(*pkcs7.SignedData) error { return nil }), 4000, "no signer"},
		"two signers":   {withLibrary(func(s *pkcs7.SignedData) error { must(0, by(identity)(s)); return by(identity)(s) }), 4000, "several"},
		"SHA-1": {withLibrary(func(s *pkcs7.SignedData) error {
			s.SetDigestAlgorithm(pkcs7.OIDDigestAlgorithmSHA1)
			return by(identity)(s)
		}), 4115, "SHA-1 is too weak"},
		"RSA-1024":              {withLibrary(by(rsaSigner(1024))), 4115, "1024 bits"},
		"CA as signer":          {withLibrary(by(ca)), 1016, "CA certificate"},
		"other content type":    {retype(good), 4115, "was signed"},
		"unsigned content type": {retype(bare), 4115, "not covered"},
		"changed content":       {bytes.Replace(bare, []byte("s-1"), []byte("s-2"), 1), 4115, "does not match"},
	} {
		wantOpen(t, name, c.data, envelope.Beside{}, c.want, c.says)
	}
}

package envelope_test

import (
	"bytes"
	"crypto/x509"
	"encoding/pem"
	"math/rand/v2"
	"os"
	"slices"
	"testing"
	"time"

	"go.mozilla.org/pkcs7"

	"apdugate/scenario"
	"apdugate/scenario/certs"
	"apdugate/scenario/envelope"
	"apdugate/scenario/sign"
	"apdugate/scenario/trust"
)

func opensslForm(name string) []byte { return must(os.ReadFile("../testdata/" + name + ".cms")) }

func opensslCert(name string) []*x509.Certificate {
	return must(certs.ReadFiles("../testdata/" + name + ".pem"))
}

var opensslVerifier = must(trust.New(trust.Config{
	Anchors: opensslCert("ca"), OCSP: trust.OCSPOff, Now: func() time.Time { return time.Date(2100, 1, 1, 0, 0, 0, 0, time.UTC) },
}))

func TestNoChangedByteMakesOtherContentVerify(t *testing.T) {
	random, id := rand.New(rand.NewPCG(1, 2)), rsaSigner(2048)
	for _, c := range []struct {
		name     string
		original []byte
		verifier *trust.Verifier
	}{
		{"ECDSA", must(signer.CMS(content)), verifier},
		{"RSA", must(must(sign.New(id.Chain(), id.Key)).CMS(content)), verifier},
		{"no attributes", withLibrary(func(s *pkcs7.SignedData) error {
			return s.SignWithoutAttr(identity.Cert, identity.Key, pkcs7.SignerInfoConfig{})
		}), verifier},
		{"JWT", []byte(must(signer.JWT(sample))), verifier},
		{"PSS", opensslForm("pss"), opensslVerifier},
		{"brainpool", opensslForm("brainpool"), opensslVerifier},
		{"streamed, by key identifier", opensslForm("streamed"), opensslVerifier},
	} {
		genuine := must(envelope.Parse(c.original, envelope.Beside{}))
		if err := genuine.Verify(t.Context(), c.verifier); err != nil {
			t.Fatalf("%s: %v", c.name, err)
		}
		for i := range c.original {
			for _, flip := range []byte{0x01, 0x20, 0x80, byte(1 + random.IntN(255))} {
				changed := slices.Clone(c.original)
				changed[i] ^= flip
				e, err := envelope.Parse(changed, envelope.Beside{})
				if err == nil && !sameContentAndSigner(e, genuine) && e.Verify(t.Context(), c.verifier) == nil {
					t.Fatalf("%s: byte %d ^ %02X verifies with other content or another signer", c.name, i, flip)
				}
			}
		}
	}
}

func sameContentAndSigner(e, genuine *envelope.Envelope) bool {
	return bytes.Equal(e.Content, genuine.Content) && e.Credentials.Signer != nil &&
		bytes.Equal(e.Credentials.Signer.RawTBSCertificate, genuine.Credentials.Signer.RawTBSCertificate)
}

func TestCAdESBindsTheCertificate(t *testing.T) {
	for name, want := range map[string]scenario.Code{"p256": 0, "p256-twin": 4115} { // both are for one key
		e := must(envelope.Parse(opensslForm("cades"), envelope.Beside{Certificates: opensslCert(name)}))
		if err := e.Verify(t.Context(), opensslVerifier); scenario.CodeOf(err) != want {
			t.Errorf("%s: got %v, want %v", name, err, want)
		}
	}
}

// FuzzParse trusts a CA from a file, since each fuzzing process would draw another.
func FuzzParse(f *testing.F) {
	for _, name := range []string{"pss", "brainpool", "streamed", "cades"} {
		f.Add(opensslForm(name))
	}
	f.Add(pem.EncodeToMemory(&pem.Block{Type: "PKCS7", Bytes: opensslForm("streamed")}))
	f.Add([]byte(must(signer.JWT(sample))))
	beside := envelope.Beside{Certificates: opensslCert("p256")}
	f.Fuzz(func(t *testing.T, data []byte) {
		e, err := envelope.Parse(data, beside)
		if err == nil {
			_, _ = e.Scenario()
			err = e.Verify(t.Context(), opensslVerifier)
		}
		if err == nil && string(e.Content) != "signed content" || scenario.CodeOf(err) == scenario.CodeInternal {
			t.Fatalf("got %v", err)
		}
	})
}

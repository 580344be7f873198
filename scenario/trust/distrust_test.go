package trust_test

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/base64"
	"encoding/pem"
	"math/big"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"go.mozilla.org/pkcs7"
	"golang.org/x/crypto/ocsp"

	"apdugate/scenario"
	"apdugate/scenario/devpki"
	"apdugate/scenario/trust"
)

func distrusting(id *devpki.Identity) func(*trust.Config) {
	return func(c *trust.Config) { c.Distrust = []trust.Key{trust.KeyOf(id.Cert)} }
}

func (w *world) reconfigure(v *trust.Verifier, edits ...func(*trust.Config)) {
	config := w.config()
	for _, edit := range edits {
		edit(&config)
	}
	must(0, v.Reconfigure(config))
}

func (w *world) checkBringing(v *trust.Verifier, want scenario.Code, brought ...*x509.Certificate) {
	w.t.Helper()
	err := v.Check(w.t.Context(), trust.Credentials{Signer: w.signer.Cert, Intermediates: brought})
	if scenario.CodeOf(err) != want {
		w.t.Errorf("got %v, want %v", err, want)
	}
}

func noIntermediates(c *trust.Config) { c.Intermediates = nil }

func TestDistrustedKeyIsRefusedWhereverItStands(t *testing.T) {
	w := newWorld(t)
	for _, mode := range []trust.OCSPMode{trust.OCSPRequire, trust.OCSPOff} {
		inMode := func(c *trust.Config) { c.OCSP = mode }
		for _, id := range []*devpki.Identity{w.signer, w.ca, w.root} {
			v := w.verifier(inMode)
			w.check(v, 0) // fills the caches
			w.reconfigure(v, inMode, distrusting(id))
			w.wantText(w.check(v, 1036, w.response(w.ca, nil)), `"`+id.Cert.Subject.CommonName+`"`)
			w.reconfigure(v, inMode, distrusting(id), noIntermediates)
			w.checkBringing(v, 1036, w.ca.Cert)
			w.reconfigure(v, inMode, distrusting(newWorld(t).ca))
			w.check(v, 0)
		}
	}
	w.wantRequests(3)

	v := w.verifier(nil)
	w.reconfigure(v, distrusting(w.ca), noIntermediates)
	w.check(v, 1036) // and not 1027, whose advice is to add the CA
}

func TestDistrustFollowsTheKeyIntoOtherCertificates(t *testing.T) {
	w := newWorld(t)
	expired := devpki.CA("another name")
	expired.NotAfter = time.Now().Add(-time.Minute)
	listed := must(newWorld(t).root.IssueFor(expired, w.ca.Key))
	w.check(w.verifier(distrusting(listed)), 1036)

	// The holder of d also holds n-d, whose point has the same x.
	d := new(big.Int).SetBytes(must(w.ca.Key.(*ecdsa.PrivateKey).Bytes()))
	negated := d.Sub(elliptic.P256().Params().N, d).FillBytes(make([]byte, 32))
	w.ca = must(w.root.IssueFor(devpki.CA("negated"), must(ecdsa.ParseRawPrivateKey(elliptic.P256(), negated))))
	w.signer = w.issue(nil)
	w.check(w.verifier(nil), 0)
	w.check(w.verifier(distrusting(listed)), 1036)
}

func TestPathWithoutADistrustedKeyServes(t *testing.T) {
	w := newWorld(t)
	successor := must(devpki.SelfSigned(devpki.CA("successor")))
	crossSigned := must(successor.IssueFor(devpki.CA("ca"), w.ca.Key)).Cert
	bothRoots := func(c *trust.Config) { c.Anchors = append(c.Anchors, successor.Cert) }
	v := w.verifier(bothRoots)
	w.checkBringing(v, 0, crossSigned)

	w.reconfigure(v, bothRoots, distrusting(w.root))
	w.checkBringing(v, 0, crossSigned)
	w.checkBringing(v, 1036)
	w.checkBringing(v, 1036, w.root.Cert, must(successor.IssueFor(devpki.CA("root"), w.root.Key)).Cert)
	if warnings := v.Warnings(); len(warnings) != 0 {
		t.Errorf("got %q", warnings)
	}

	w.reconfigure(v, bothRoots, distrusting(w.ca))
	w.checkBringing(v, 1036, crossSigned)

	// A chain ends at its anchor, whoever issued that.
	w.reconfigure(v, distrusting(w.root), func(c *trust.Config) { c.Anchors = w.ca.Chain() })
	w.check(v, 0)
}

func TestDistrustOfEveryAnchorIsAWarning(t *testing.T) {
	w := newWorld(t)
	var notices []string
	v := w.verifier(func(c *trust.Config) { c.Notify = func(message string) { notices = append(notices, message) } })
	w.reconfigure(v, distrusting(w.root))
	if len(notices) != 1 || !slices.Equal(notices, v.Warnings()) {
		t.Fatalf("got the notices %q and the warnings %q", notices, v.Warnings())
	}
	w.wantText(notices[0], "every trust anchor is distrusted")
}

func TestDistrustedResponder(t *testing.T) {
	for _, pinned := range []bool{false, true} {
		w := newWorld(t)
		responder := must(w.ca.Issue(responderTemplate()))
		pin := func(*trust.Config) {}
		if pinned {
			responder = must(newWorld(t).ca.Issue(responderTemplate()))
			pin = func(c *trust.Config) { c.OCSPResponders = responder.Chain() }
		}
		w.answerWith(func() []byte { return w.response(responder, nil) })
		staple := w.response(responder, nil)
		v := w.verifier(pin)
		w.check(v, 0)
		w.check(v, 0, staple)

		w.reconfigure(v, pin, distrusting(responder))
		w.wantText(w.check(v, 1036), `signed by "responder"`)
		w.check(v, 1036, staple)
		w.takeResponderDown()
		w.check(v, 1032, staple)
		w.responderSays(nil)
		w.check(v, 0, w.response(responder, revoked))
	}
}

func TestDistrustReachesACallThatWaitsForTheResponder(t *testing.T) {
	for _, distrustResponder := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			w := newWorld(t)
			responder := must(w.ca.Issue(responderTemplate()))
			w.answerWith(func() []byte {
				return w.response(responder, func(*ocsp.Response) { time.Sleep(5 * time.Second) })
			})
			v := w.verifier(nil)
			go w.check(v, 1036)
			time.Sleep(time.Second)
			if distrustResponder {
				w.reconfigure(v, distrusting(responder))
			} else {
				w.reconfigure(v, distrusting(w.ca))
			}
			w.check(v, 1036)
			time.Sleep(time.Minute)
		})
	}
}

func armour(label string, der []byte) []byte {
	return pem.EncodeToMemory(&pem.Block{Type: label, Bytes: der})
}

func utf16LE(ascii []byte) []byte {
	wide := []byte{0xFF, 0xFE}
	for _, b := range bytes.ReplaceAll(ascii, []byte("\n"), []byte("\r\n")) {
		wide = append(wide, b, 0)
	}
	return wide
}

func readKeys(t *testing.T, content []byte) ([]trust.Key, error) {
	path := filepath.Join(t.TempDir(), "distrust")
	must(0, os.WriteFile(path, content, 0o600))
	return trust.ReadKeys(path)
}

func (w *world) wantDistrustedBy(files map[string][]byte) {
	t := w.t.(*testing.T)
	for name, content := range files {
		keys, err := readKeys(t, content)
		v := w.verifier(func(c *trust.Config) { c.Distrust = keys })
		verdict := v.Check(t.Context(), trust.Credentials{Signer: w.signer.Cert})
		if err != nil || scenario.CodeOf(verdict) != 1036 {
			t.Errorf("%s: reading gave %v, and the check %v", name, err, verdict)
		}
	}
}

func TestFormsOfADistrustedKey(t *testing.T) {
	w := newWorld(t)
	other := newWorld(t).ca
	keyInfo := w.ca.Cert.RawSubjectPublicKeyInfo
	var compressed struct {
		Algorithm pkix.AlgorithmIdentifier
		Key       asn1.BitString
	}
	must(asn1.Unmarshal(keyInfo, &compressed))
	point := compressed.Key.Bytes
	compressed.Key = asn1.BitString{Bytes: slices.Concat([]byte{2 | point[64]&1}, point[1:33]), BitLength: 33 * 8}
	unparsable := bytes.Replace(w.ca.Cert.Raw, []byte{0xA0, 3, 2, 1, 2}, []byte{0xA0, 3, 2, 1, 9}, 1) // version 10
	w.wantDistrustedBy(map[string][]byte{
		"PEM":              slices.Concat([]byte("subject=CN = ca\n"), other.CertPEM(), w.ca.CertPEM()),
		"UTF-16":           utf16LE(w.ca.CertPEM()),
		"DER":              slices.Concat(other.Cert.Raw, w.ca.Cert.Raw),
		"base64":           []byte(base64.StdEncoding.EncodeToString(w.ca.Cert.Raw)),
		"PKCS #7":          must(pkcs7.DegenerateCertificate(slices.Concat(other.Cert.Raw, w.ca.Cert.Raw))),
		"odd certificate":  slices.Concat(other.CertPEM(), armour("CERTIFICATE", unparsable)),
		"key in DER":       keyInfo,
		"key in base64":    []byte(base64.StdEncoding.EncodeToString(keyInfo)),
		"key in UTF-16":    utf16LE(armour("PUBLIC KEY", keyInfo)),
		"key after a cert": slices.Concat(other.CertPEM(), armour("PUBLIC KEY", keyInfo)),
		"cert after a key": slices.Concat(armour("PUBLIC KEY", other.Cert.RawSubjectPublicKeyInfo), w.ca.CertPEM()),
		"compressed point": armour("PUBLIC KEY", must(asn1.Marshal(compressed))),
	})

	key := must(rsa.GenerateKey(rand.Reader, 2048))
	w.ca = must(w.root.IssueFor(devpki.CA("rsa"), key))
	w.signer = w.issue(nil)
	w.wantDistrustedBy(map[string][]byte{
		"RSA":              armour("PUBLIC KEY", w.ca.Cert.RawSubjectPublicKeyInfo),
		"PKCS #1":          armour("RSA PUBLIC KEY", x509.MarshalPKCS1PublicKey(&key.PublicKey)),
		"PKCS #1 in DER":   x509.MarshalPKCS1PublicKey(&key.PublicKey),
		"another exponent": must(x509.MarshalPKIXPublicKey(&rsa.PublicKey{N: key.N, E: 17})),
	})
}

func TestDistrustFileIsReadWholeOrNotAtAll(t *testing.T) {
	w := newWorld(t)
	cert := w.root.CertPEM()
	key := armour("PUBLIC KEY", w.ca.Cert.RawSubjectPublicKeyInfo)
	for name, content := range map[string][]byte{
		"empty":               nil,
		"prose":               []byte("the old CA\n"),
		"cut short":           slices.Concat(cert, w.ca.CertPEM()[:200]),
		"key cut short":       slices.Concat(key, key[:100]),
		"no first line":       slices.Concat(key, cert[28:]),
		"no certificate":      slices.Concat(cert, armour("CERTIFICATE", []byte{0x30, 2, 0x30, 0})),
		"no key":              slices.Concat(cert, armour("PUBLIC KEY", []byte{0x30, 0})),
		"private key":         slices.Concat(cert, must(w.ca.KeyPEM())),
		"bundle beside a key": slices.Concat(key, armour("PKCS7", must(pkcs7.DegenerateCertificate(w.ca.Cert.Raw)))),
		"PEM, DER":            slices.Concat(cert, w.ca.Cert.Raw),
		"DER, PEM":            slices.Concat(w.ca.Cert.Raw, cert),
		"PEM, base64":         base64.StdEncoding.AppendEncode(slices.Clone(cert), w.ca.Cert.Raw),
		"PEM, UTF-16":         slices.Concat(cert, utf16LE(w.ca.CertPEM())),
		"UTF-16, PEM":         slices.Concat(utf16LE(w.ca.CertPEM()), cert),
	} {
		if keys, err := readKeys(t, content); err == nil {
			t.Errorf("%s: got %d keys and no error", name, len(keys))
		}
	}
}

func FuzzReadKeys(f *testing.F) {
	w := newWorld(f)
	f.Add(w.ca.Cert.Raw)
	f.Add(w.ca.Cert.RawSubjectPublicKeyInfo)
	f.Add(slices.Concat(w.ca.CertPEM(), armour("PUBLIC KEY", w.root.Cert.RawSubjectPublicKeyInfo)))
	f.Fuzz(func(t *testing.T, content []byte) {
		if keys, err := readKeys(t, content); (err == nil) != (len(keys) > 0) {
			t.Fatalf("got %d keys and %v", len(keys), err)
		}
	})
}

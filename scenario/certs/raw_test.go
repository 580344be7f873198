package certs_test

import (
	"bytes"
	"encoding/pem"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"go.mozilla.org/pkcs7"

	"apdugate/scenario/certs"
)

func saved(t *testing.T, content []byte) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, content, 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func armored(label string, der []byte) []byte {
	return pem.EncodeToMemory(&pem.Block{Type: label, Bytes: der})
}

func TestReadRawSkipsNothing(t *testing.T) {
	good := id.Cert.Raw
	odd := bytes.Replace(good, []byte{0xA0, 3, 2, 1, 2}, []byte{0xA0, 3, 2, 1, 9}, 1) // version 10
	bundle := must(pkcs7.DegenerateCertificate(slices.Concat(odd, good)))
	for name, content := range map[string][]byte{
		"DER":            slices.Concat(odd, good),
		"PEM":            slices.Concat(armored("X509 CERTIFICATE", odd), id.CertPEM()),
		"one block":      armored("CERTIFICATE", slices.Concat(odd, good)),
		"PKCS #7":        bundle,
		"PKCS #7 as PEM": armored("CERTIFICATE", bundle),
	} {
		list, err := certs.ReadRaw(saved(t, content))
		if err != nil || !slices.EqualFunc(list, [][]byte{odd, good}, bytes.Equal) {
			t.Errorf("%s: %d certificates, %v", name, len(list), err)
		}
	}
	for name, rest := range map[string][]byte{
		"no end":       id.CertPEM()[:200],
		"no beginning": id.CertPEM()[200:],
		"cut short":    armored("CERTIFICATE", good[:200]),
		"a CRL":        armored("X509 CRL", []byte{0x30, 0}),
		"half of two":  armored("CERTIFICATE", slices.Concat(good, good[:200])),
		"a public key": armored("PUBLIC KEY", id.Cert.RawSubjectPublicKeyInfo),
	} {
		if _, err := certs.ReadRaw(saved(t, slices.Concat(id.CertPEM(), rest))); err == nil {
			t.Errorf("%s: passed over", name)
		}
	}
}

func TestABundleIsToldFromAMessage(t *testing.T) {
	if !certs.HoldsCertificates(must(pkcs7.DegenerateCertificate(id.Cert.Raw))) || !certs.HoldsCertificates(id.CertPEM()) {
		t.Error("certificates were not recognised")
	}
	if certs.HoldsCertificates(must(os.ReadFile("../testdata/pss.cms"))) || certs.HoldsCertificates(must(id.KeyPEM())) {
		t.Error("a message or a key was taken for certificates")
	}
}

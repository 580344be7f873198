package certs_test

import (
	"bytes"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/base64"
	"encoding/pem"
	"fmt"
	"slices"
	"strings"
	"testing"

	"apdugate/scenario/certs"
	"apdugate/scenario/devpki"
	"apdugate/scenario/text"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

var id = must(devpki.SelfSigned(devpki.CA("ca")))

func TestFilesAsPeopleSaveThem(t *testing.T) {
	cert, key := string(id.CertPEM()), string(must(id.KeyPEM()))
	for name, save := range map[string]func(string) string{
		"clean":         func(s string) string { return s },
		"BOM and CRLF":  func(s string) string { return "\uFEFF" + strings.ReplaceAll(s, "\n", "\r\n") },
		"UTF-16":        func(s string) string { return "\xff\xfe" + strings.Join(strings.Split(s, ""), "\x00") + "\x00" },
		"pasted":        func(s string) string { return "Bag Attributes\n  " + strings.ReplaceAll(s, "\n", " \n\n  ") },
		"all in a file": func(string) string { return key + cert },
		"DER":           func(s string) string { block, _ := pem.Decode([]byte(s)); return string(block.Bytes) },
		"base64": func(s string) string {
			block, _ := pem.Decode([]byte(s))
			return base64.StdEncoding.EncodeToString(block.Bytes)
		},
	} {
		list, err := certs.Decode([]byte(save(cert)))
		if err != nil || len(list) != 1 || !list[0].Equal(id.Cert) {
			t.Errorf("%s certificate: %v", name, err)
		}
		if got, err := certs.DecodeKey([]byte(save(key))); err != nil || !certs.Matches(id.Cert, got) {
			t.Errorf("%s key: %v", name, err)
		}
	}
}

func TestErrorsNameTheCause(t *testing.T) {
	cert := id.CertPEM()
	for says, data := range map[string][]byte{
		"neither PEM":   nil,
		`"PRIVATE KEY"`: must(id.KeyPEM()),
		"damaged":       slices.Concat(cert, cert[:200]),
		"cut short":     id.Cert.Raw[:200],
	} {
		if _, err := certs.Decode(data); err == nil || !strings.Contains(err.Error(), says) {
			t.Errorf("got %v, want %s", err, says)
		}
	}
	for says, data := range map[string][]byte{
		"encrypted":     pem.EncodeToMemory(&pem.Block{Type: "ENCRYPTED PRIVATE KEY", Bytes: []byte{1}}),
		`"CERTIFICATE"`: cert,
	} {
		if _, err := certs.DecodeKey(data); err == nil || !strings.Contains(err.Error(), says) {
			t.Errorf("got %v, want %s", err, says)
		}
	}
}

// The naming authority's OID 1.2.3 is no role; 1.2.276.0.76.4.293 is.
var admission = must(text.Hex("3021 301f 301d 301b 3019 a006 3004 06022a03 3003 0c0178 300a 0608 2a8214004c048225"))

func withAdmission(value []byte) *x509.Certificate {
	return &x509.Certificate{Extensions: []pkix.Extension{{Id: asn1.ObjectIdentifier{1, 3, 36, 8, 3, 3}, Value: value}}}
}

func TestRoles(t *testing.T) {
	if got := fmt.Sprint(certs.Roles(withAdmission(admission))); got != "[1.2.276.0.76.4.293]" {
		t.Errorf("got %s", got)
	}
	if got := certs.Roles(withAdmission(admission[:20])); got != nil {
		t.Errorf("a broken extension granted %v", got)
	}
}

func FuzzDecode(f *testing.F) {
	f.Add(id.Cert.Raw)
	f.Add(id.CertPEM())
	f.Add(must(x509.MarshalPKCS8PrivateKey(id.Key)))
	f.Add(admission)
	f.Fuzz(func(t *testing.T, data []byte) {
		certs.Roles(withAdmission(data))
		if key, err := certs.DecodeKey(data); err == nil && key.Public() == nil {
			t.Fatal("a key without a public half")
		}
		list, _ := certs.Decode(data)
		for _, cert := range list {
			if !bytes.Contains(cert.Raw, cert.RawTBSCertificate) || !bytes.Contains(cert.RawTBSCertificate, cert.RawSubjectPublicKeyInfo) {
				t.Fatal("the raw parts of a certificate do not fit together")
			}
		}
	})
}

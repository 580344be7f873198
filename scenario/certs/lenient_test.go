package certs_test

import (
	"bytes"
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/x509"
	"math/big"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"apdugate/scenario/certs"
	"apdugate/scenario/internal/ber"
	"apdugate/scenario/internal/openssltest"
	"apdugate/scenario/text"
)

var oldKey = sync.OnceValue(func() *rsa.PrivateKey { return must(rsa.GenerateKey(rand.Reader, 1024)) }) //nolint:gosec // for speed

func seq(parts ...[]byte) []byte { return ber.Encode(ber.Sequence, parts...) }

func unhex(s string) []byte { return must(text.Hex(s)) }

func commonName(tag byte, value string) []byte {
	return seq(ber.Encode(ber.Set, seq(unhex("0603 550403"), ber.Encode(tag, []byte(value)))))
}

// oldRoot is a self-signed certificate in parts, since no tool of today writes the odd ones.
type oldRoot struct {
	version, serial, algorithm, name, notAfter, keyAlgorithm, modulus []byte
	extensions                                                        []string
}

func encodeOldRoot(change func(*oldRoot)) []byte {
	algorithm := unhex("300d 0609 2a864886f70d01010b 0500")
	r := oldRoot{
		version: unhex("a003 020102"), serial: []byte{1}, algorithm: algorithm, name: commonName(0x13, "old"),
		notAfter: ber.Encode(0x18, []byte("20991231000000Z")), keyAlgorithm: unhex("300d 0609 2a864886f70d010101 0500"),
		modulus: append([]byte{0}, oldKey().N.Bytes()...), extensions: []string{"0603 551d13 0101ff 0405 3003 0101ff"},
	}
	change(&r)
	var extensions []byte
	for _, extension := range r.extensions {
		extensions = append(extensions, seq(unhex(extension))...)
	}
	if extensions != nil {
		extensions = ber.Encode(ber.Context3, seq(extensions))
	}
	key := ber.Encode(ber.BitString, []byte{0}, seq(ber.Encode(ber.Integer, r.modulus), unhex("0203 010001")))
	tbs := seq(r.version, ber.Encode(ber.Integer, r.serial), r.algorithm, r.name,
		seq(ber.Encode(0x17, []byte("990101000000Z")), r.notAfter), r.name, seq(r.keyAlgorithm, key), extensions)
	digest := sha256.Sum256(tbs)
	signature := must(rsa.SignPKCS1v15(nil, oldKey(), crypto.SHA256, digest[:]))
	return seq(tbs, algorithm, ber.Encode(ber.BitString, []byte{0}, signature))
}

func with(extensions ...string) func(*oldRoot) {
	return func(r *oldRoot) { r.extensions = append(r.extensions, extensions...) }
}

var oddities = map[string]func(*oldRoot){
	"a negative serial":       func(r *oldRoot) { r.serial = []byte{0x80, 1} },
	"a long serial":           func(r *oldRoot) { r.serial = bytes.Repeat([]byte{7}, 40) },
	"a serial of zero":        func(r *oldRoot) { r.serial = []byte{0} },
	"version 1":               func(r *oldRoot) { r.version, r.extensions = nil, nil },
	"_ in a PrintableString":  func(r *oldRoot) { r.name = commonName(0x13, "old_ca@x") },
	"Latin-1 in an IA5String": func(r *oldRoot) { r.name = commonName(0x16, "old \xE4") },
	"a T61String":             func(r *oldRoot) { r.name = commonName(0x14, "old \xE4") },
	"a UniversalString":       func(r *oldRoot) { r.name = commonName(0x1C, "\x00\x00\x00o\x00\x00\x00l\x00\x00\x00d") },
	"a fraction of a second":  func(r *oldRoot) { r.notAfter = ber.Encode(0x18, []byte("20991231000000.5Z")) },
	"RSA without NULL":        func(r *oldRoot) { r.keyAlgorithm = unhex("300b 0609 2a864886f70d010101") },
	"one NULL of two":         func(r *oldRoot) { r.algorithm = unhex("300b 0609 2a864886f70d01010b") },
	"a negative modulus":      func(r *oldRoot) { r.modulus = r.modulus[1:] },
	"TRUE as 01":              func(r *oldRoot) { r.extensions = []string{"0603 551d13 010101 0405 3003 010101"} },
	"an extension twice":      with("0603 551d13 0101ff 0405 3003 0101ff"),
	"two key identifiers":     with("0603 551d0e 0403 040101", "0603 551d0e 0403 040102"),
	"a critical identifier":   with("0603 551d0e 0101ff 0403 040101"),
	"an address of 5 bytes":   with("0603 551d11 0409 3007 8705 0102030405"),
	"a malformed CRL pointer": with("0603 551d1f 0402 0500"),
	"a policy twice":          with("0603 551d20 040e 300c 3004 06022a03 3004 06022a03"),
}

func TestOldCertificatesStillVouch(t *testing.T) {
	for name, change := range oddities {
		der := encodeOldRoot(change)
		list, err := certs.Reader{}.Decode("", der)
		if err != nil {
			t.Errorf("%s: %v", name, err)
			continue
		}
		root, roots := list[0], x509.NewCertPool()
		roots.AddCert(root)
		template := &x509.Certificate{SerialNumber: big.NewInt(1), NotAfter: time.Now().Add(time.Hour)}
		leaf := &x509.Certificate{Raw: must(x509.CreateCertificate(rand.Reader, template, root, id.Key.Public(), oldKey()))}
		leaf = must(certs.Reader{}.Decode("", leaf.Raw))[0]
		if _, err := leaf.Verify(x509.VerifyOptions{Roots: roots}); err != nil {
			t.Errorf("%s: %v", name, err)
		}
		if !bytes.Equal(root.Raw, der) || root.CheckSignatureFrom(root) != nil || !strings.HasPrefix(certs.Name(root), "old") {
			t.Errorf("%s: the certificate was changed", name)
		}
	}
}

func TestOpenSSLTakesThoseOldCertificates(t *testing.T) {
	t.Parallel()
	f := openssltest.New(t)
	for _, change := range oddities {
		f.Run("openssl x509 -noout -in " + text.ShellWord(saved(t, encodeOldRoot(change))))
	}
}

func TestTheNetworkGetsNoLeniencyButForSerials(t *testing.T) {
	// This is what crypto/tls does with the chain that a broker sends.
	if _, err := x509.ParseCertificate(encodeOldRoot(oddities["a negative serial"])); err != nil {
		t.Error(err)
	}
	for _, name := range []string{"an extension twice", "RSA without NULL", "_ in a PrintableString"} {
		if _, err := certs.Decode(encodeOldRoot(oddities[name])); err == nil {
			t.Errorf("%s was taken", name)
		}
	}
}

func TestOneOddCertificateIsSkippedAndNamed(t *testing.T) {
	for says, odd := range map[string][]byte{
		`2 ("old"): it has the extension basicConstraints twice`: armored("CERTIFICATE", encodeOldRoot(with("0603 551d13 0402 3000"))),
		`2 ("old"): its extension nameConstraints is malformed`:  armored("CERTIFICATE", encodeOldRoot(with("0603 551d1e 0402 0500"))),
		`2 ("old"): its extension 2.5.29.17 is malformed`:        armored("CERTIFICATE", encodeOldRoot(with("0603 551d11 0101ff 0402 0500"))),
		"other text stands before BEGIN":                         append([]byte("REM "), id.CertPEM()...),
		"damaged or cut short":                                   append(id.CertPEM()[:200], '\n'),
	} {
		var warnings []string
		reader := certs.Reader{Warn: func(err error) { warnings = append(warnings, err.Error()) }}
		list, err := reader.Decode("bundle", slices.Concat(id.CertPEM(), odd, id.CertPEM()))
		if err != nil || len(list) != 2 || len(warnings) != 1 || !strings.Contains(warnings[0], says) {
			t.Errorf("%s: %d certificates, %v, %q", says, len(list), err, warnings)
		}
		if _, err := reader.Decode("alone", odd); err == nil {
			t.Errorf("%s: a file with nothing usable was taken", says)
		}
	}
}

func FuzzReader(f *testing.F) {
	for _, change := range oddities {
		f.Add(encodeOldRoot(change))
	}
	f.Add(id.CertPEM())
	f.Fuzz(func(t *testing.T, data []byte) {
		list, err := certs.Reader{}.Decode("", data)
		if (err == nil) != (len(list) > 0) {
			t.Fatalf("%d certificates, and %v", len(list), err)
		}
		for _, cert := range list {
			if !bytes.Contains(cert.Raw, cert.RawTBSCertificate) || !bytes.Contains(cert.RawTBSCertificate, cert.RawSubject) {
				t.Fatal("the raw parts of a certificate do not fit together")
			}
		}
	})
}

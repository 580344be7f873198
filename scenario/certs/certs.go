// Package certs reads X.509 certificates and private keys in the forms that
// people keep them, including the brainpool curves of the German health
// telematics infrastructure (TI), which crypto/x509 does not know.
package certs

import (
	"bytes"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"slices"
	"strings"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"apdugate/scenario/text"
)

// Parse decodes one DER certificate. The result works with [x509.Certificate.Verify].
func Parse(der []byte) (*x509.Certificate, error) {
	cert, err := parse(der)
	if err == nil { // [Roles] handles it
		cert.UnhandledCriticalExtensions = slices.DeleteFunc(cert.UnhandledCriticalExtensions, oidAdmission.Equal)
	}
	return cert, err
}

func parse(der []byte) (*x509.Certificate, error) {
	tbs, keyInfo, ok := locateKey(der)
	if !ok {
		return nil, errNotCertificate
	}
	key, err := parseForeignKey(keyInfo)
	if err != nil {
		return nil, err
	}
	if key == nil {
		return x509.ParseCertificate(der)
	}
	// crypto/x509 fails on a curve that it does not know, but skips a key
	// algorithm that it does not know. So it gets a copy with the algorithm
	// defaced, and the true bytes and the key are put back afterwards.
	defaced := bytes.Replace(keyInfo, ecPublicKeyDER, noAlgorithmDER, 1)
	cert, err := x509.ParseCertificate(bytes.ReplaceAll(der, keyInfo, defaced))
	if err != nil {
		return nil, err
	}
	cert.Raw = der
	cert.RawTBSCertificate = tbs
	cert.RawSubjectPublicKeyInfo = keyInfo
	cert.PublicKey = key.value
	cert.PublicKeyAlgorithm = key.algorithm
	return cert, nil
}

// locateKey finds TBSCertificate and its SubjectPublicKeyInfo (RFC 5280 §4.1).
func locateKey(der cryptobyte.String) (tbs, keyInfo cryptobyte.String, ok bool) {
	var body, fields cryptobyte.String
	if !der.ReadASN1(&body, asn1.SEQUENCE) || !body.ReadASN1Element(&tbs, asn1.SEQUENCE) {
		return nil, nil, false
	}
	rest := tbs
	ok = rest.ReadASN1(&fields, asn1.SEQUENCE) &&
		fields.SkipOptionalASN1(asn1.Tag(0).ContextSpecific().Constructed()) && fields.SkipASN1(asn1.INTEGER)
	for range 4 { // signature, issuer, validity, subject
		ok = ok && fields.SkipASN1(asn1.SEQUENCE)
	}
	ok = ok && fields.ReadASN1Element(&keyInfo, asn1.SEQUENCE)
	return tbs, keyInfo, ok
}

// Decode returns the certificates in data, which is PEM, DER or base64. There is at least one, or an error.
// Unlike a [Reader], it takes only what [Parse] takes, and stops at the first fault.
func Decode(data []byte) ([]*x509.Certificate, error) {
	var list []*x509.Certificate
	err := eachCertificate(data, func(der []byte) error {
		cert, err := Parse(der)
		list = append(list, cert)
		return err
	})
	if err != nil {
		return nil, err
	}
	return list, nil
}

// DecodeAtMost is [Decode] for data from the network. It leaves out repeats, and parses no more than limit.
func DecodeAtMost(data []byte, limit int) ([]*x509.Certificate, error) {
	var list []*x509.Certificate
	err := eachCertificate(data, func(der []byte) error {
		if slices.ContainsFunc(list, func(cert *x509.Certificate) bool { return bytes.Equal(cert.Raw, der) }) {
			return nil
		}
		if len(list) >= limit {
			return fmt.Errorf("that is more than the limit of %d certificates", limit)
		}
		cert, err := Parse(der)
		list = append(list, cert)
		return err
	})
	if err != nil {
		return nil, err
	}
	return list, nil
}

// eachCertificate shares no code with [Reader], so that nothing that files are forgiven is open to the network.
func eachCertificate(data []byte, take func(der []byte) error) error {
	blocks, err := Blocks(data)
	if err != nil {
		return err
	}
	count := 0
	for _, block := range blocks {
		if block.Type != "" && !strings.HasSuffix(block.Type, "CERTIFICATE") {
			continue
		}
		// DER files may be concatenated; OpenSSL's "trusted" PEM has settings appended.
		for rest := cryptobyte.String(block.Bytes); !rest.Empty(); {
			count++
			var der cryptobyte.String
			if !rest.ReadASN1Element(&der, asn1.SEQUENCE) {
				return fmt.Errorf("certificate %d is cut short or is not DER", count)
			}
			if err := take(der); err != nil {
				return fmt.Errorf("certificate %d: %w", count, err)
			}
			if block.Type != "" {
				break
			}
		}
	}
	if count == 0 {
		return fmt.Errorf("found %q where a certificate was expected", blocks[0].Type)
	}
	return nil
}

// ReadFiles is [Reader.ReadFiles] of the [Default] reader.
func ReadFiles(paths ...string) ([]*x509.Certificate, error) { return Default().ReadFiles(paths...) }

// Blocks undoes the text encoding of an ASN.1 SEQUENCE. It returns every block
// of PEM, or one block with an empty Type for binary data and bare base64.
// There is at least one, or an error.
func Blocks(data []byte) ([]*pem.Block, error) {
	if isBinary(data) {
		return []*pem.Block{{Bytes: data}}, nil
	}
	decoded := text.Decode(data)
	begins := strings.Count(decoded, "-----BEGIN ")
	if begins == 0 {
		der, err := text.Base64(decoded)
		if err != nil || len(der) == 0 || der[0] != 0x30 {
			return nil, errors.New("neither PEM, DER nor base64")
		}
		return []*pem.Block{{Bytes: der}}, nil
	}
	var rest []byte
	for line := range strings.Lines(decoded) {
		line = strings.TrimSpace(line)
		if line != "" {
			rest = append(append(rest, line...), '\n')
		}
	}
	var blocks []*pem.Block
	for block, rest := pem.Decode(rest); block != nil; block, rest = pem.Decode(rest) {
		blocks = append(blocks, block)
	}
	// pem.Decode passes over a damaged block without a word.
	if len(blocks) < begins {
		return nil, errDamaged
	}
	return blocks, nil
}

// Name returns a certificate's common name, or its whole subject if it has none.
func Name(cert *x509.Certificate) string {
	if cert.Subject.CommonName != "" {
		return cert.Subject.CommonName
	}
	return cert.Subject.String()
}

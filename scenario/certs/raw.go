package certs

import (
	"bytes"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"strings"

	"apdugate/scenario/internal/ber"
	"apdugate/scenario/text"
)

// ReadRaw returns the DER of every certificate in a file, unparsed. It is for lists that must be complete:
// whatever might be a certificate and cannot be taken out is an error. There is at least one.
func ReadRaw(path string) ([][]byte, error) {
	data, err := text.ReadFile(path)
	if err != nil {
		return nil, err
	}
	list, err := decodeRaw(path, data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return list, nil
}

func decodeRaw(path string, data []byte) ([][]byte, error) {
	parts, err := splitParts(path, data)
	if err != nil {
		return nil, err
	}
	var list [][]byte
	for _, p := range parts {
		if !p.mayHoldCertificates() {
			return nil, fmt.Errorf("found %q where a certificate was expected", p.label)
		}
		entries, err := Default().entries(path, p)
		if err != nil {
			return nil, err
		}
		for _, entry := range entries {
			if entry.err != nil {
				return nil, fmt.Errorf("certificate %d: %w", len(list)+1, entry.err)
			}
			if len(entry.settings) > 0 && p.label != "TRUSTED CERTIFICATE" {
				return nil, fmt.Errorf("certificate %d: something else follows it in its block", len(list)+1)
			}
			list = append(list, entry.der)
		}
	}
	if len(list) == 0 {
		return nil, errors.New("it holds no certificate")
	}
	return list, nil
}

// A rawCertificate is a place in a file where a certificate stands, or should.
type rawCertificate struct {
	der      []byte
	settings []byte // what follows in OpenSSL's TRUSTED CERTIFICATE
	err      error
}

func (c rawCertificate) parse(parse func([]byte) (*x509.Certificate, error)) (*x509.Certificate, error) {
	if c.err != nil {
		return nil, c.err
	}
	return parse(c.der)
}

func (p part) mayHoldCertificates() bool {
	switch p.label {
	case "", "PKCS7", "CMS", "PKCS #7 SIGNED DATA", "CERTIFICATE CHAIN", "PKCS12":
		return true
	}
	return strings.HasSuffix(p.label, "CERTIFICATE")
}

var (
	errCutShort       = errors.New("it is cut short or is not DER")
	errNotCertificate = errors.New("not an X.509 certificate")
)

// certificates goes by content, since Windows labels PKCS #7 as CERTIFICATE.
func (p part) certificates() []rawCertificate {
	if !p.mayHoldCertificates() {
		return nil
	}
	if p.damage != nil {
		return []rawCertificate{{err: fmt.Errorf("line %d: %w", p.line, p.damage)}}
	}
	var list []rawCertificate
	// DER files may be concatenated, and some tools end them with a line break or pad them with zeros.
	padding := len(p.data) - len(bytes.TrimRight(p.data, "\r\n\x00\x1a "))
	for rest := p.data; len(rest) > padding; {
		element, err := ber.First(rest)
		if err != nil || element.Tag != ber.Sequence {
			return append(list, rawCertificate{err: errCutShort})
		}
		rest = rest[len(element.Raw):]
		switch first, _ := element.Children().Any(); {
		case first.Tag == ber.OID:
			list = append(list, bundledCertificates(element)...)
		case first.Tag == ber.Integer:
			list = append(list, rawCertificate{err: errors.New("this looks like a private key, not a certificate")})
		case first.Tag != ber.Sequence:
			list = append(list, rawCertificate{err: errNotCertificate})
		case p.label != "" && len(rest) > padding && !startsWithCertificate(rest):
			return append(list, rawCertificate{der: element.Raw, settings: rest})
		default:
			list = append(list, rawCertificate{der: element.Raw})
		}
	}
	return list
}

func startsWithCertificate(data []byte) bool {
	_, ok := dissect(data)
	return ok
}

var (
	oidSignedData       = []byte{0x2A, 0x86, 0x48, 0x86, 0xF7, 0x0D, 0x01, 0x07, 0x02}
	oidNetscapeSequence = []byte{0x60, 0x86, 0x48, 0x01, 0x86, 0xF8, 0x42, 0x02, 0x05}
)

// bundledCertificates reads the certificates of a ContentInfo (RFC 5652 §5.1). Signatures do not matter to a bundle.
func bundledCertificates(contentInfo ber.Element) []rawCertificate {
	fields := contentInfo.Children()
	contentType, _ := fields.Next(ber.OID)
	wrapper, _ := fields.Next(ber.Context0)
	set, ok := wrapper.Children().Next(ber.Sequence)
	switch {
	case bytes.Equal(contentType.Body, oidSignedData):
		signedData := set.Children()
		signedData.Next(ber.Integer)
		signedData.Next(ber.Set)
		signedData.Next(ber.Sequence)
		set, ok = signedData.Next(ber.Context0)
	case !bytes.Equal(contentType.Body, oidNetscapeSequence):
		ok = false
	}
	if !ok || len(set.Body) == 0 {
		return []rawCertificate{{err: errors.New("this is PKCS #7 without certificates")}}
	}
	var list []rawCertificate
	for members := set.Children(); !members.Empty(); {
		member, ok := members.Any()
		if !ok {
			return append(list, rawCertificate{err: errCutShort})
		}
		if member.Tag == ber.Sequence { // the others are attribute certificates, which hold no key
			list = append(list, rawCertificate{der: member.Raw})
		}
	}
	return list
}

// HoldsCertificates tells a file of certificates, in any form that a [Reader] takes, from all else.
func HoldsCertificates(data []byte) bool {
	parts, _ := splitParts("", data)
	return slices.ContainsFunc(parts, func(p part) bool {
		fields := p.fields()
		if len(fields) == 0 || fields[0].Tag != ber.OID {
			return startsWithCertificate(p.data) || p.isPKCS12()
		}
		signedData, _ := fields[len(fields)-1].Children().Any()
		members := signedData.List()
		isUnsigned := len(members) > 0 && bytes.Equal(members[len(members)-1].Raw, []byte{ber.Set, 0})
		return isUnsigned && bytes.Equal(fields[0].Body, oidSignedData)
	})
}

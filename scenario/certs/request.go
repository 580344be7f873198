package certs

import (
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"strings"
)

// DecodeRequest reads a certificate request in PEM, DER or base64, and checks that its maker holds the key.
func DecodeRequest(data []byte) (*x509.CertificateRequest, error) {
	parts, err := splitParts("", data)
	if err != nil {
		return nil, err
	}
	// "openssl req -newkey" may write the key into the same file, and Windows says NEW CERTIFICATE REQUEST.
	found := parts[max(0, slices.IndexFunc(parts, func(p part) bool { return strings.HasSuffix(p.label, "REQUEST") }))]
	if found.damage != nil {
		return nil, found.damage
	}
	request, err := x509.ParseCertificateRequest(found.data)
	if err != nil {
		return nil, errors.New("not a certificate request")
	}
	if err := request.CheckSignature(); err != nil {
		return nil, fmt.Errorf("the request is damaged: %w", err)
	}
	return request, nil
}

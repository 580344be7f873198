package certs

import (
	"crypto/x509"
	"errors"
	"fmt"
)

// DecodeRequest reads a certificate request in PEM, DER or base64, and checks that its maker holds the key.
func DecodeRequest(data []byte) (*x509.CertificateRequest, error) {
	blocks, err := Blocks(data)
	if err != nil {
		return nil, err
	}
	request, err := x509.ParseCertificateRequest(blocks[0].Bytes)
	if err != nil {
		return nil, errors.New("not a certificate request")
	}
	if err := request.CheckSignature(); err != nil {
		return nil, fmt.Errorf("the request is damaged: %w", err)
	}
	return request, nil
}

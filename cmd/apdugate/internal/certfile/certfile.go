// Package certfile reads the certificate files that flags name, and writes certificates as PEM.
package certfile

import (
	"crypto/x509"
	"encoding/pem"
	"io"

	"apdugate/cmd/internal/cli"
	"apdugate/scenario/certs"
)

// DecodeChain reads the content of the file at path, which is - for standard input.
// It names what it skips in warnings.
func DecodeChain(path string, data []byte, warnings io.Writer) ([]*x509.Certificate, error) {
	if path == "-" {
		path = ""
	}
	warn := func(err error) { cli.Fprintf(warnings, "apdugate: warning: %s\n", err.Error()) }
	return certs.Reader{Use: certs.OwnChain, Warn: warn}.Decode(path, data)
}

// Encode returns the certificates as PEM.
func Encode(list []*x509.Certificate) []byte {
	var encoded []byte
	for _, cert := range list {
		encoded = append(encoded, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert.Raw})...)
	}
	return encoded
}

// Package inspect finds out what a file is, explains it, and checks it as a gateway would.
//
// It tells the kinds of input apart by their look, so that an error comes from the right parser: binary ones in
// binary.go, the others in text.go. A kind is one case there, and one function that returns a [Report]. A check
// that fails is part of the report. An error means that there is nothing to report on.
package inspect

import (
	"context"
	"fmt"
	"strings"

	"apdugate/agent/receipt"
	"apdugate/scenario/certs"
	"apdugate/scenario/text"
)

// Inspector holds what the user gives beside the input. The zero value explains, and trusts no signer.
type Inspector struct {
	// DocumentFile is the content of a detached signature.
	DocumentFile string
	// CertificateFiles hold the signer's certificate, where a CMS lacks it.
	CertificateFiles []string
	Signer           SignerCheck
	// Gateways, if set, returns whose receipts to believe. Only a receipt calls it, and the time is that of Signer.
	Gateways func() (receipt.Trust, error)
}

// Examine reports on data, which errors call name.
func (in Inspector) Examine(ctx context.Context, name string, data []byte) (*Report, error) {
	decoded := strings.TrimSpace(text.Decode(data))
	if strings.Contains(decoded, "PRIVATE KEY-----") {
		return nil, fmt.Errorf("%s is a private key, which is not shown", name)
	}
	if certs.HoldsCertificates(data) {
		return in.examineChain(ctx, name, data)
	}
	der, err := toDER(data, decoded)
	switch {
	case err == nil:
		return in.examineBinary(ctx, name, der)
	case strings.Contains(decoded, "-----BEGIN "):
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	return in.examineText(ctx, name, data, decoded)
}

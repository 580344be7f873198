package inspect

import (
	"context"
	"crypto/ecdsa"
	"crypto/rsa"
	"crypto/x509"
	"fmt"
	"time"

	"apdugate/scenario/certs"
	"apdugate/scenario/trust"
)

// Certificate is what a person wants to know of one.
type Certificate struct {
	Subject   string     `json:"subject"`
	Issuer    string     `json:"issuer"`
	Serial    string     `json:"serial"`
	Key       string     `json:"key"`
	NotBefore time.Time  `json:"notBefore"`
	NotAfter  time.Time  `json:"notAfter"`
	Policies  []x509.OID `json:"policies,omitempty"`
	Roles     []x509.OID `json:"roles,omitempty"`
}

// examineChain reports on the end of a chain, and lets the others vouch for it.
func (in Inspector) examineChain(ctx context.Context, name string, data []byte) (*Report, error) {
	list, err := certs.Default().For(certs.OwnChain).Decode(name, data)
	if err != nil {
		return nil, err
	}
	chain := certs.LeafFirst(list)
	return in.examineCredentials(ctx, trust.Credentials{Signer: chain[0], Intermediates: chain[1:]})
}

func (in Inspector) examineCertificate(ctx context.Context, name string, der []byte) (*Report, error) {
	cert, err := certs.Parse(der)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	return in.examineCredentials(ctx, trust.Credentials{Signer: cert})
}

func (in Inspector) examineCredentials(ctx context.Context, credentials trust.Credentials) (*Report, error) {
	report := &Report{Kind: "certificate", Signer: describeCertificate(credentials.Signer)}
	if err := in.Signer.run(ctx, credentials, report); err != nil {
		return nil, err
	}
	return report, nil
}

func describeCertificate(cert *x509.Certificate) *Certificate {
	if cert == nil {
		return nil
	}
	return &Certificate{
		Subject:   cert.Subject.String(),
		Issuer:    cert.Issuer.String(),
		Serial:    fmt.Sprintf("%X", cert.SerialNumber),
		Key:       describeKey(cert),
		NotBefore: cert.NotBefore,
		NotAfter:  cert.NotAfter,
		Policies:  cert.Policies,
		Roles:     certs.Roles(cert),
	}
}

func describeKey(cert *x509.Certificate) string {
	algorithm := cert.PublicKeyAlgorithm.String()
	switch key := cert.PublicKey.(type) {
	case *ecdsa.PublicKey:
		return algorithm + " " + key.Params().Name
	case *rsa.PublicKey:
		return fmt.Sprintf("%s %d", algorithm, key.N.BitLen())
	}
	return algorithm
}

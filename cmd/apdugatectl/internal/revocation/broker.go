package revocation

import (
	"bytes"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"apdugate/scenario/certs"
	"apdugate/scenario/text"
)

const crlLabel = "X509 CRL"

// ErrOtherCA is wrapped for a broker that does not trust the CA. With its list alone, it would refuse every login.
var ErrOtherCA = errors.New("lacks this PKI's CA")

// IsBrokers reports whether a certificate vouches for a host. Whoever connects to that host reads no CRL.
func IsBrokers(cert *x509.Certificate) bool {
	return slices.Contains(cert.ExtKeyUsage, x509.ExtKeyUsageServerAuth) && len(cert.DNSNames)+len(cert.IPAddresses) > 0
}

// OtherLists returns, as PEM, what has to stay in a broker's CRL file when the list of ca is replaced.
// caPath holds the CAs that the broker trusts. Either file may be absent.
func OtherLists(caPath, crlPath string, ca *x509.Certificate) ([]byte, error) {
	trusted, err := certs.ReadFiles(caPath)
	isOurs := func(cert *x509.Certificate) bool {
		return bytes.Equal(cert.RawSubjectPublicKeyInfo, ca.RawSubjectPublicKeyInfo)
	}
	switch {
	case errors.Is(err, fs.ErrNotExist):
	case err != nil:
		return nil, err
	case !slices.ContainsFunc(trusted, isOurs):
		return nil, fmt.Errorf("%s %w", caPath, ErrOtherCA)
	case len(slices.DeleteFunc(trusted, isOurs)) == 0:
		return nil, nil
	}
	data, err := text.ReadFile(crlPath)
	if errors.Is(err, fs.ErrNotExist) || err == nil && len(data) == 0 {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	blocks, err := certs.Blocks(data)
	if err != nil {
		return nil, fmt.Errorf("%s may hold the lists of other CAs, but cannot be read: %w", crlPath, err)
	}
	var others []byte
	for _, block := range blocks {
		isList := block.Type == crlLabel || block.Type == ""
		if isList && !isListOf(ca, block.Bytes) {
			others = append(others, pem.EncodeToMemory(&pem.Block{Type: crlLabel, Bytes: block.Bytes})...)
		}
	}
	return others, nil
}

// isListOf takes one that Go cannot parse, such as OpenSSL's of version 1, for another CA's.
func isListOf(ca *x509.Certificate, der []byte) bool {
	list, err := x509.ParseRevocationList(der)
	return err == nil && list.CheckSignatureFrom(ca) == nil
}

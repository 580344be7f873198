package devpki

import (
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"math/big"
	"time"
)

// CRL returns the CA's list of revoked certificates as PEM. revoked has to hold all of every earlier list.
//
// It is valid for as long as the CA, since a server whose list has expired refuses everyone.
func (id *Identity) CRL(revoked []x509.RevocationListEntry) ([]byte, error) {
	template := &x509.RevocationList{
		Number:                    big.NewInt(int64(len(revoked)) + 1),
		ThisUpdate:                time.Now().Add(-backdating),
		NextUpdate:                id.Cert.NotAfter,
		RevokedCertificateEntries: revoked,
	}
	der, err := x509.CreateRevocationList(rand.Reader, template, id.Cert, id.Key)
	if err != nil {
		return nil, err
	}
	return pem.EncodeToMemory(&pem.Block{Type: "X509 CRL", Bytes: der}), nil
}

package envelope

import (
	"bytes"
	"crypto/x509"
	"sync/atomic"

	"apdugate/scenario/certs"
)

// maxRecentSize is above any real certificate.
const maxRecentSize = 4 << 10

// recent spares parsing the same certificates for each scenario of a session. Being here says nothing about trust.
var recent [16]atomic.Pointer[x509.Certificate]

// parseCertificate takes an ASN.1 element, which is never empty.
func parseCertificate(der []byte) (*x509.Certificate, error) {
	slot := &recent[int(der[len(der)-1])%len(recent)] // a signature's last byte is as good as a hash
	if cert := slot.Load(); cert != nil && bytes.Equal(cert.Raw, der) {
		return cert, nil
	}
	// A copy, so that a certificate that is kept does not keep its whole envelope alive.
	cert, err := certs.Parse(bytes.Clone(der))
	if err == nil && len(der) <= maxRecentSize {
		slot.Store(cert)
	}
	return cert, err
}

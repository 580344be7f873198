// Package devpki is a small certificate authority with an OCSP responder, for
// development, demonstrations and tests. It keeps its keys unprotected.
package devpki

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"time"

	"apdugate/scenario/certs"
)

const (
	caLifetime   = 10 * 365 * 24 * time.Hour
	leafLifetime = 2 * 365 * 24 * time.Hour
	// backdating lets a machine whose clock is a little behind accept a new certificate.
	backdating = time.Hour
)

// Identity is a certificate with its key.
type Identity struct {
	Cert *x509.Certificate
	Key  crypto.Signer
}

// CA returns the template of a certificate authority.
func CA(name string) *x509.Certificate {
	template := newTemplate(name, caLifetime, x509.KeyUsageCertSign|x509.KeyUsageCRLSign|x509.KeyUsageDigitalSignature)
	template.IsCA = true
	return template
}

// Signer returns the template of a scenario signer. ocspURL may be empty.
func Signer(name, ocspURL string) *x509.Certificate {
	template := newTemplate(name, leafLifetime, x509.KeyUsageDigitalSignature|x509.KeyUsageContentCommitment)
	if ocspURL != "" {
		template.OCSPServer = []string{ocspURL}
	}
	return template
}

// Client returns the template of a gateway's or a producer's TLS certificate.
func Client(name string) *x509.Certificate {
	template := newTemplate(name, leafLifetime, x509.KeyUsageDigitalSignature)
	template.ExtKeyUsage = []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}
	return template
}

// Server returns the template of a broker's TLS certificate for host names and addresses.
func Server(name string, hosts ...string) *x509.Certificate {
	template := newTemplate(name, leafLifetime, x509.KeyUsageDigitalSignature)
	template.ExtKeyUsage = []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth}
	for _, host := range hosts {
		if ip := net.ParseIP(host); ip != nil {
			template.IPAddresses = append(template.IPAddresses, ip)
		} else {
			template.DNSNames = append(template.DNSNames, host)
		}
	}
	return template
}

func newTemplate(name string, lifetime time.Duration, usage x509.KeyUsage) *x509.Certificate {
	now := time.Now()
	return &x509.Certificate{
		Subject:   pkix.Name{CommonName: name, Organization: []string{"apdugate development"}},
		NotBefore: now.Add(-backdating), NotAfter: now.Add(lifetime),
		KeyUsage: usage, BasicConstraintsValid: true,
	}
}

// SelfSigned makes a P-256 key and certifies it with itself.
func SelfSigned(template *x509.Certificate) (*Identity, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	return (&Identity{Cert: template, Key: key}).IssueFor(template, key)
}

// Issue makes a P-256 key and certifies it.
func (id *Identity) Issue(template *x509.Certificate) (*Identity, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	return id.IssueFor(template, key)
}

// IssueFor certifies an existing key.
func (id *Identity) IssueFor(template *x509.Certificate, key crypto.Signer) (*Identity, error) {
	cert, err := id.Certify(template, key.Public())
	if err != nil {
		return nil, err
	}
	return &Identity{Cert: cert, Key: key}, nil
}

// Certify certifies a public key, under a random serial number unless the template has one.
func (id *Identity) Certify(template *x509.Certificate, key crypto.PublicKey) (*x509.Certificate, error) {
	der, err := x509.CreateCertificate(rand.Reader, template, id.Cert, key, id.Key)
	if err != nil {
		return nil, err
	}
	return certs.Parse(der)
}

// Chain returns the certificate as a list of one.
func (id *Identity) Chain() []*x509.Certificate { return []*x509.Certificate{id.Cert} }

// TLS returns the identity in the form that crypto/tls takes.
func (id *Identity) TLS() tls.Certificate {
	return tls.Certificate{Certificate: [][]byte{id.Cert.Raw}, PrivateKey: id.Key, Leaf: id.Cert}
}

// CertPEM returns the certificate as PEM.
func (id *Identity) CertPEM() []byte {
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: id.Cert.Raw})
}

// KeyPEM returns the key as unencrypted PKCS #8 PEM.
func (id *Identity) KeyPEM() ([]byte, error) {
	der, err := x509.MarshalPKCS8PrivateKey(id.Key)
	if err != nil {
		return nil, err
	}
	return pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der}), nil
}

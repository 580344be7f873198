package seal

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rsa"
	"crypto/tls"
	"crypto/x509"
	"encoding/asn1"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/cryptosigner"

	"apdugate/scenario/certs"
)

// Identity is a certificate with its key. It is safe for concurrent use.
type Identity struct {
	// Certificate is the first of the chain.
	Certificate *x509.Certificate

	key   jose.SigningKey
	chain []string
}

// NewIdentity takes the certificate of the party with this name.
func NewIdentity(own tls.Certificate, name string) (*Identity, error) {
	key, canSign := own.PrivateKey.(crypto.Signer)
	if len(own.Certificate) == 0 || !canSign {
		return nil, errors.New("sealing needs a certificate and its key")
	}
	if len(own.Certificate) > maxCertificates {
		return nil, errTooManyCertificates
	}
	cert, err := certs.Parse(own.Certificate[0])
	if err != nil {
		return nil, err
	}
	if !certs.Matches(cert, key) {
		return nil, errors.New("the key does not belong to the certificate")
	}
	if err := checkHolder(cert, name); err != nil {
		return nil, err
	}
	if err := checkMaySign(cert); err != nil {
		return nil, err
	}
	algorithm, err := algorithmFor(cert)
	if err != nil {
		return nil, err
	}
	if algorithm == jose.PS256 {
		key = hashSizedSalt{key}
	}
	id := &Identity{Certificate: cert, key: jose.SigningKey{Algorithm: algorithm, Key: cryptosigner.Opaque(key)}}
	for _, der := range own.Certificate {
		if _, err := x509.ParseCertificate(der); err != nil { // as a receiver's JOSE library would
			return nil, fmt.Errorf("a certificate of the chain cannot be used for sealing: %w", err)
		}
		id.chain = append(id.chain, base64.StdEncoding.EncodeToString(der))
	}
	return id, nil
}

// hashSizedSalt signs with the salt of RFC 7518 §3.5. cryptosigner asks for the longest, which others refuse.
type hashSizedSalt struct{ crypto.Signer }

func (k hashSizedSalt) Sign(random io.Reader, digest []byte, options crypto.SignerOpts) ([]byte, error) {
	pss := &rsa.PSSOptions{SaltLength: rsa.PSSSaltLengthEqualsHash, Hash: options.HashFunc()}
	return k.Signer.Sign(random, digest, pss)
}

// Sign returns a compact JWS.
func (id *Identity) Sign(typ Type, payload []byte) (string, error) {
	header := new(jose.SignerOptions).WithType(jose.ContentType(typ)).WithHeader("x5c", id.chain)
	signer, err := jose.NewSigner(id.key, header)
	if err != nil {
		return "", err
	}
	signed, err := signer.Sign(payload)
	if err != nil {
		return "", err
	}
	return signed.CompactSerialize()
}

// algorithmFor leaves a sender no choice: the key decides.
func algorithmFor(cert *x509.Certificate) (jose.SignatureAlgorithm, error) {
	switch key := cert.PublicKey.(type) {
	case *ecdsa.PublicKey:
		if key.Curve == elliptic.P256() {
			return jose.ES256, nil
		}
		if key.Curve == elliptic.P384() {
			return jose.ES384, nil
		}
	case *rsa.PublicKey:
		if bits := key.N.BitLen(); bits >= 2048 && bits <= 8192 {
			return jose.PS256, nil
		}
	}
	return "", fmt.Errorf("the key of %.64q cannot seal; use P-256, P-384, or RSA of 2048 to 8192 bits",
		certs.Name(cert))
}

// checkHolder refuses a certificate that is not this party's. A broker's own may come from the same CA.
func checkHolder(cert *x509.Certificate, name string) error {
	if commonNames(cert) != 1 {
		return fmt.Errorf("the certificate must have exactly one common name, which is %.64q", name)
	}
	if cert.Subject.CommonName != name {
		return fmt.Errorf("the certificate is for %.64q, and not for %.64q", cert.Subject.CommonName, name)
	}
	isForServers := slices.Contains(cert.ExtKeyUsage, x509.ExtKeyUsageServerAuth)
	if isForServers && !slices.Contains(cert.ExtKeyUsage, x509.ExtKeyUsageClientAuth) {
		return fmt.Errorf("the certificate of %.64q is a server's", name)
	}
	return nil
}

// checkMaySign tells a certificate's holder what every receiver would find.
func checkMaySign(cert *x509.Certificate) error {
	if cert.IsCA {
		return errors.New("the certificate is a CA's")
	}
	const signing = x509.KeyUsageDigitalSignature | x509.KeyUsageContentCommitment
	if cert.KeyUsage != 0 && cert.KeyUsage&signing == 0 {
		return errors.New("the certificate's key usage does not allow signatures")
	}
	return nil
}

func commonNames(cert *x509.Certificate) (count int) {
	for _, attribute := range cert.Subject.Names {
		if attribute.Type.Equal(asn1.ObjectIdentifier{2, 5, 4, 3}) {
			count++
		}
	}
	return count
}

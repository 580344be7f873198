// Package carshare is the terminals of the car-sharing applet, and a simulated card.
//
// A card holds a balance in kilometres. A reception terminal tops it up and refunds
// it, and a vehicle's terminal uses it up. Card and terminal first prove themselves
// with certificates from one [Authority], and agree on a session key.
//
// RSA-1024 is the applet's own choice, and too weak for a new design. Its
// specification leaves most bytes open; docs/applets.md defines them.
package carshare

import (
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/x509"
	"encoding/binary"
	"errors"
	"math"
	"slices"
	"time"
)

// The sizes that the specification states.
const (
	keyBits        = 1024
	publicKeySize  = 162
	privateKeySize = 634
	signatureSize  = 128
	nonceSize      = 16

	terminalCertificateSize = 1 + publicKeySize + signatureSize
	cardCertificateSize     = terminalCertificateSize + 2
)

const day = 24 * time.Hour

// Role is a certificate's first byte.
type Role byte

// The roles.
const (
	Smartcard Role = iota
	Reception
	Vehicle
)

// Errors about certificates.
var (
	ErrForeign = errors.New("the certificate is not from this authority")
	ErrExpired = errors.New("the card's certificate has expired")
)

// Certificate is the role, the key, for a card the last day of validity, and the authority's signature over those.
type Certificate []byte

// Role returns what the certificate claims.
func (c Certificate) Role() Role { return Role(c[0]) }

// LastDay returns the start of a card's last valid day, in UTC.
func (c Certificate) LastDay() time.Time {
	return time.Unix(0, 0).UTC().Add(day * time.Duration(binary.BigEndian.Uint16(c[1+publicKeySize:])))
}

// verify returns the key, if the authority has certified it for this role.
func (c Certificate) verify(authority *rsa.PublicKey, role Role) (*rsa.PublicKey, error) {
	size := terminalCertificateSize
	if role == Smartcard {
		size = cardCertificateSize
	}
	if len(c) != size || c.Role() != role || !isSigned(authority, c[size-signatureSize:], c[:size-signatureSize]) {
		return nil, ErrForeign
	}
	return ParsePublicKey(c[1 : 1+publicKeySize])
}

// ParsePublicKey reads the 162 bytes of a SubjectPublicKeyInfo.
func ParsePublicKey(der []byte) (*rsa.PublicKey, error) {
	parsed, _ := x509.ParsePKIXPublicKey(der)
	if key, ok := parsed.(*rsa.PublicKey); ok && key.N.BitLen() == keyBits && len(der) == publicKeySize {
		return key, nil
	}
	return nil, errors.New("this is not a public RSA key of 1,024 bits")
}

// NewKey draws keys until one has the 634 bytes in PKCS #8 that the card takes.
func NewKey() (*rsa.PrivateKey, error) {
	const tries = 200 // about one in four fits
	for range tries {
		key, err := rsa.GenerateKey(rand.Reader, keyBits)
		if err != nil {
			return nil, err
		}
		if len(encodePrivateKey(key)) == privateKeySize {
			return key, nil
		}
	}
	return nil, errors.New("no key of the right size was found")
}

func encodePrivateKey(key *rsa.PrivateKey) []byte {
	der, _ := x509.MarshalPKCS8PrivateKey(key) // its size is checked
	return der
}

func encodePublicKey(key *rsa.PublicKey) []byte {
	der, _ := x509.MarshalPKIXPublicKey(key) // likewise
	return der
}

// Authority certifies cards and terminals. Its key has 1,024 bits.
type Authority struct{ Key *rsa.PrivateKey }

// CertifyTerminal issues a certificate that never expires, since a card has no clock.
func (a Authority) CertifyTerminal(role Role, key *rsa.PublicKey) (Certificate, error) {
	return a.certify(role, key, nil)
}

// CertifyCard issues a certificate that lasts to the end of lastDay, in UTC.
func (a Authority) CertifyCard(key *rsa.PublicKey, lastDay time.Time) (Certificate, error) {
	days := lastDay.Unix() / int64(day.Seconds())
	if days < 0 || days > math.MaxUint16 {
		return nil, errors.New("a card's certificate has to end between 1970 and 2149")
	}
	return a.certify(Smartcard, key, binary.BigEndian.AppendUint16(nil, uint16(days)))
}

func (a Authority) certify(role Role, key *rsa.PublicKey, expiry []byte) (Certificate, error) {
	body := slices.Concat([]byte{byte(role)}, encodePublicKey(key), expiry)
	certificate := Certificate(append(body, sign(a.Key, body)...))
	if _, err := certificate.verify(&a.Key.PublicKey, role); err != nil {
		return nil, errors.New("both keys have to be RSA keys of 1,024 bits")
	}
	return certificate, nil
}

// sign returns nil for a key that cannot, which no verification accepts.
func sign(key *rsa.PrivateKey, parts ...[]byte) []byte {
	digest := sha256.Sum256(slices.Concat(parts...))
	signature, _ := rsa.SignPKCS1v15(nil, key, crypto.SHA256, digest[:])
	return signature
}

func isSigned(key *rsa.PublicKey, signature []byte, parts ...[]byte) bool {
	digest := sha256.Sum256(slices.Concat(parts...))
	return rsa.VerifyPKCS1v15(key, crypto.SHA256, digest[:], signature) == nil
}

package trust

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"errors"
	"math/big"

	"golang.org/x/crypto/cryptobyte"
	cbasn1 "golang.org/x/crypto/cryptobyte/asn1"

	"apdugate/scenario/certs"
)

// Key names a public key, however it is encoded or certified.
type Key struct {
	id keyID
	// cert, if there is one, lets a refusal name a CA that is found nowhere else.
	cert *x509.Certificate
}

// KeyOf returns the key that a certificate certifies.
func KeyOf(cert *x509.Certificate) Key { return Key{id: keyIDOf(cert), cert: cert} }

// keyID is the hash of an RSA key's modulus, or of a curve point's x. The rest is left out, since
// whoever has the private key also has the one for any other exponent, and for the other y.
type keyID [sha256.Size]byte

func keyIDFrom(number []byte) keyID { return sha256.Sum256(bytes.TrimLeft(number, "\x00")) }

func keyIDOf(cert *x509.Certificate) keyID {
	switch key := cert.PublicKey.(type) {
	case *rsa.PublicKey:
		return keyIDFrom(key.N.Bytes())
	case *ecdsa.PublicKey:
		return keyIDFrom(key.X.Bytes()) //nolint:staticcheck // its successor has no brainpool
	}
	id, _ := parseKeyInfo(cert.RawSubjectPublicKeyInfo) // a key of another type verifies nothing here
	return id
}

var (
	oidECPublicKey = asn1.ObjectIdentifier{1, 2, 840, 10045, 2, 1}

	errNoKey = errors.New("it is neither a certificate nor a public key")
)

// parseKey takes a certificate, a SubjectPublicKeyInfo or an RSA key of PKCS #1. Of a
// certificate only the key has to be sound.
func parseKey(der []byte) (Key, error) {
	cert, err := certs.Parse(der)
	if err == nil {
		return KeyOf(cert), nil
	}
	if id, ok := parseRSAKey(der); ok {
		return Key{id: id}, nil
	}
	if keyInfo, ok := keyInfoOfCertificate(der); ok {
		der = keyInfo
	}
	id, err := parseKeyInfo(der)
	return Key{id: id}, err
}

// keyInfoOfCertificate follows RFC 5280 §4.1.
func keyInfoOfCertificate(der cryptobyte.String) (keyInfo cryptobyte.String, ok bool) {
	var body, fields cryptobyte.String
	ok = der.ReadASN1(&body, cbasn1.SEQUENCE) && der.Empty() && body.ReadASN1(&fields, cbasn1.SEQUENCE)
	ok = ok && fields.SkipOptionalASN1(cbasn1.Tag(0).ContextSpecific().Constructed())
	ok = ok && fields.SkipASN1(cbasn1.INTEGER)
	for range 4 { // signature, issuer, validity, subject
		ok = ok && fields.SkipASN1(cbasn1.SEQUENCE)
	}
	ok = ok && fields.ReadASN1Element(&keyInfo, cbasn1.SEQUENCE)
	return keyInfo, ok
}

func parseKeyInfo(der []byte) (keyID, error) {
	var info struct {
		Algorithm pkix.AlgorithmIdentifier
		Key       asn1.BitString
	}
	rest, err := asn1.Unmarshal(der, &info)
	if err != nil || len(rest) > 0 {
		return keyID{}, errNoKey
	}
	bits := info.Key.RightAlign()
	if info.Algorithm.Algorithm.Equal(oidECPublicKey) {
		return parsePoint(bits)
	}
	if id, ok := parseRSAKey(bits); ok { // under any of RSA's several identifiers
		return id, nil
	}
	return keyIDFrom(bits), nil
}

// parsePoint takes the compressed, uncompressed and hybrid forms of SEC 1 §2.3.3 and X9.62.
func parsePoint(point []byte) (keyID, error) {
	const shortest = 1 + 160/8
	if len(point) >= shortest {
		form := point[0]
		coordinates := point[1:]
		switch {
		case form == 2 || form == 3:
			return keyIDFrom(coordinates), nil
		case (form == 4 || form == 6 || form == 7) && len(coordinates)%2 == 0:
			return keyIDFrom(coordinates[:len(coordinates)/2]), nil
		}
	}
	return keyID{}, errors.New("its key is no point on a curve")
}

func parseRSAKey(der cryptobyte.String) (keyID, bool) {
	var fields, modulus cryptobyte.String
	ok := der.ReadASN1(&fields, cbasn1.SEQUENCE) && der.Empty()
	ok = ok && fields.ReadASN1(&modulus, cbasn1.INTEGER) && fields.ReadASN1Integer(new(big.Int)) && fields.Empty()
	return keyIDFrom(modulus), ok
}

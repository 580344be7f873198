package certs

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"errors"
	"fmt"

	"github.com/ProtonMail/go-crypto/brainpool"
)

var (
	oidECPublicKey = asn1.ObjectIdentifier{1, 2, 840, 10045, 2, 1}
	oidRSAPSS      = asn1.ObjectIdentifier{1, 2, 840, 113549, 1, 1, 10}

	errMalformedKey = errors.New("the public key is malformed")

	ecPublicKeyDER = []byte{0x06, 0x07, 0x2A, 0x86, 0x48, 0xCE, 0x3D, 0x02, 0x01}
	noAlgorithmDER = []byte{0x06, 0x07, 0x2A, 0x86, 0x48, 0xCE, 0x3D, 0x02, 0x7F}
)

// brainpoolCurve returns the curve that a DER object identifier names (RFC 5639), or nil.
func brainpoolCurve(der []byte) elliptic.Curve {
	var oid asn1.ObjectIdentifier
	if _, err := asn1.Unmarshal(der, &oid); err != nil {
		return nil
	}
	switch oid.String() {
	case "1.3.36.3.3.2.8.1.1.7":
		return brainpool.P256r1()
	case "1.3.36.3.3.2.8.1.1.11":
		return brainpool.P384r1()
	case "1.3.36.3.3.2.8.1.1.13":
		return brainpool.P512r1()
	}
	return nil
}

type publicKey struct {
	value     crypto.PublicKey
	algorithm x509.PublicKeyAlgorithm
}

// parseForeignKey decodes the keys that crypto/x509 does not: brainpool points
// and RSA keys marked for PSS. It returns nil for all others.
func parseForeignKey(der []byte) (*publicKey, error) {
	var info struct {
		Algorithm pkix.AlgorithmIdentifier
		Key       asn1.BitString
	}
	if _, err := asn1.Unmarshal(der, &info); err != nil {
		return nil, errMalformedKey
	}
	if info.Algorithm.Algorithm.Equal(oidRSAPSS) {
		key, err := x509.ParsePKCS1PublicKey(info.Key.RightAlign())
		return &publicKey{key, x509.RSA}, err
	}
	curve := brainpoolCurve(info.Algorithm.Parameters.FullBytes)
	if curve == nil || !info.Algorithm.Algorithm.Equal(oidECPublicKey) {
		return nil, nil
	}
	x, y := elliptic.Unmarshal(curve, info.Key.RightAlign()) //nolint:staticcheck // its successor has no brainpool
	if x == nil {
		return nil, fmt.Errorf("the public key is not an uncompressed point on %s", curve.Params().Name)
	}
	return &publicKey{&ecdsa.PublicKey{Curve: curve, X: x, Y: y}, x509.ECDSA}, nil //nolint:staticcheck // as above
}

package certs

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"errors"
	"fmt"
	"math/big"
	"strings"

	"apdugate/scenario/text"
)

// DecodeKey returns the private key in data: PKCS #8, SEC 1 or PKCS #1, as PEM,
// DER or base64, not encrypted.
//
// Signing with a brainpool key does not run in constant time. Keep such keys for tests.
func DecodeKey(data []byte) (crypto.Signer, error) {
	blocks, err := Blocks(data)
	if err != nil {
		return nil, err
	}
	for _, block := range blocks {
		switch {
		case strings.HasPrefix(block.Type, "ENCRYPTED") || block.Headers["DEK-Info"] != "":
			return nil, errors.New("the key is encrypted; decrypt it with: openssl pkey -in FILE -out NEW")
		case block.Type == "" || strings.HasSuffix(block.Type, "PRIVATE KEY"):
			return parseKey(block.Bytes)
		}
	}
	return nil, fmt.Errorf("found %q where a private key was expected", blocks[0].Type)
}

// ReadKeyFile reads a file for [DecodeKey].
func ReadKeyFile(path string) (crypto.Signer, error) {
	data, err := text.ReadFile(path)
	if err != nil {
		return nil, err
	}
	key, err := DecodeKey(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return key, nil
}

// Matches reports whether key belongs to cert.
func Matches(cert *x509.Certificate, key crypto.Signer) bool {
	public, ok := key.Public().(interface{ Equal(crypto.PublicKey) bool })
	return ok && public.Equal(cert.PublicKey)
}

func parseKey(der []byte) (crypto.Signer, error) {
	if key, err := x509.ParsePKCS8PrivateKey(der); err == nil {
		if signer, ok := key.(crypto.Signer); ok {
			return signer, nil
		}
	}
	if key, err := x509.ParseECPrivateKey(der); err == nil {
		return key, nil
	}
	if key, err := x509.ParsePKCS1PrivateKey(der); err == nil {
		return key, nil
	}
	if key := parseBrainpoolKey(der); key != nil {
		return key, nil
	}
	return nil, errors.New("not an ECDSA or RSA private key in PKCS #8, SEC 1 or PKCS #1 form")
}

func parseBrainpoolKey(der []byte) *ecdsa.PrivateKey {
	var pkcs8 struct {
		Version   int
		Algorithm pkix.AlgorithmIdentifier
		Key       []byte
	}
	var curveOID []byte
	if _, err := asn1.Unmarshal(der, &pkcs8); err == nil {
		der, curveOID = pkcs8.Key, pkcs8.Algorithm.Parameters.FullBytes
	}
	var sec1 struct {
		Version int
		Scalar  []byte
		Curve   asn1.RawValue `asn1:"optional,tag:0"`
	}
	if _, err := asn1.Unmarshal(der, &sec1); err != nil {
		return nil
	}
	if curveOID == nil {
		curveOID = sec1.Curve.Bytes
	}
	curve, scalar := brainpoolCurve(curveOID), new(big.Int).SetBytes(sec1.Scalar)
	if curve == nil || scalar.Sign() == 0 || scalar.Cmp(curve.Params().N) >= 0 {
		return nil
	}
	x, y := curve.ScalarBaseMult(sec1.Scalar)                                                 //nolint:staticcheck // its successor has no brainpool
	return &ecdsa.PrivateKey{PublicKey: ecdsa.PublicKey{Curve: curve, X: x, Y: y}, D: scalar} //nolint:staticcheck // as above
}

package certs

import (
	"cmp"
	"crypto"
	"crypto/ecdsa"
	"crypto/x509"
	"errors"
	"fmt"
	"math/big"
	"strings"

	"apdugate/scenario/internal/ber"
	"apdugate/scenario/text"
)

// DecodeKey returns the private key in data: PKCS #8, SEC 1 or PKCS #1, as PEM,
// DER or base64, not encrypted.
//
// Signing with a brainpool key does not run in constant time. Keep such keys for tests.
func DecodeKey(data []byte) (crypto.Signer, error) { return Reader{}.DecodeKey("", data) }

// ReadKeyFile is [Reader.ReadKeyFile] of the [Default] reader.
func ReadKeyFile(path string) (crypto.Signer, error) { return Default().ReadKeyFile(path) }

// ReadKeyFile returns the first key in a file: what [DecodeKey] takes, and what the reader can unlock.
func (r Reader) ReadKeyFile(path string) (crypto.Signer, error) {
	data, err := text.ReadFile(path)
	if err != nil {
		return nil, err
	}
	return r.DecodeKey(path, data)
}

// DecodeKey is [Reader.ReadKeyFile] for the content of the file at path, which is empty if there is no such file.
func (r Reader) DecodeKey(path string, data []byte) (crypto.Signer, error) {
	keys, err := r.decodeKeys(path, data)
	if err != nil {
		return nil, inFile(path, err)
	}
	return keys[0], nil
}

// Matches reports whether key belongs to cert.
func Matches(cert *x509.Certificate, key crypto.Signer) bool {
	public, ok := key.Public().(interface{ Equal(crypto.PublicKey) bool })
	return ok && public.Equal(cert.PublicKey)
}

// decodeKeys returns at least one key, or the first error.
func (r Reader) decodeKeys(path string, data []byte) ([]crypto.Signer, error) {
	parts, err := splitParts(path, data)
	if err != nil {
		return nil, err
	}
	var keys []crypto.Signer
	var firstErr error
	for _, p := range parts {
		encoded, err := r.keysIn(path, p)
		firstErr = cmp.Or(firstErr, err)
		for _, der := range encoded {
			key, err := parseKey(der)
			if err != nil {
				firstErr = cmp.Or(firstErr, err)
				continue
			}
			keys = append(keys, key)
		}
	}
	switch {
	case len(keys) > 0:
		return keys, nil
	case firstErr != nil:
		return nil, firstErr
	case parts[0].label == "":
		return nil, ErrNoKey
	}
	return nil, fmt.Errorf("%w, but %q", ErrNoKey, parts[0].label)
}

func (r Reader) keysIn(path string, p part) ([][]byte, error) {
	switch {
	case p.label == "OPENSSH PRIVATE KEY":
		return nil, errors.New("this key is in OpenSSH's own form; use one in PKCS#8, as \"openssl genpkey\" makes it")
	case p.label != "" && p.label != "PKCS12" && !strings.HasSuffix(p.label, "PRIVATE KEY"):
		return nil, nil
	case p.damage != nil:
		return nil, fmt.Errorf("line %d: %w", p.line, p.damage)
	case p.isPKCS12() || p.isEncryptedKey():
		contents, err := r.unlock(p.locked(path), wantKey)
		return contents.Keys, err
	}
	if fields := p.fields(); p.label == "" && len(fields) > 0 && fields[0].Tag != ber.Integer {
		return nil, nil // every key starts with its version
	}
	return [][]byte{p.data}, nil
}

var errNotKey = errors.New("not an ECDSA, RSA or Ed25519 private key in PKCS #8, SEC 1 or PKCS #1 form")

func parseKey(der []byte) (crypto.Signer, error) {
	outer, err := ber.First(der)
	if err != nil {
		return nil, fmt.Errorf("the key is damaged: %w", err)
	}
	if key, err := x509.ParsePKCS8PrivateKey(outer.Raw); err == nil {
		if signer, ok := key.(crypto.Signer); ok {
			return signer, nil
		}
	}
	fields := outer.Children()
	fields.Next(ber.Integer)
	second, _ := fields.Any()
	switch second.Tag {
	case ber.Integer:
		return parseRSAKey(outer.Raw)
	case ber.OctetString:
		return parseECKey(outer.Raw, ber.Element{})
	}
	algorithm, parameters := splitAlgorithm(second)
	inner, ok := fields.Octets()
	switch {
	case !ok || algorithm == "":
		return nil, errNotKey
	case algorithm == oidECPublicKey.String():
		return parseECKey(inner, parameters)
	case algorithm == oidRSA || algorithm == oidRSAPSS.String():
		return parseRSAKey(inner)
	}
	return nil, unsupportedKey(algorithm)
}

func parseRSAKey(der []byte) (crypto.Signer, error) {
	key, err := x509.ParsePKCS1PrivateKey(der)
	if err != nil {
		return nil, errNotKey
	}
	return key, nil
}

// parseECKey reads SEC 1, whose curve PKCS #8 may have given.
func parseECKey(der []byte, parameters ber.Element) (crypto.Signer, error) {
	outer, _ := ber.First(der)
	fields := outer.Children()
	fields.Next(ber.Integer)
	secret, _ := fields.Next(ber.OctetString)
	if own, ok := fields.Next(ber.Context0); ok && parameters.Raw == nil {
		parameters, _ = own.Children().Any()
	}
	curve, err := curveOf(parameters)
	if err != nil {
		return nil, err
	}
	scalar := new(big.Int).SetBytes(secret.Body)
	if scalar.Sign() == 0 || scalar.Cmp(curve.Params().N) >= 0 {
		return nil, errNotKey
	}
	padded := scalar.FillBytes(make([]byte, (curve.Params().N.BitLen()+7)/8))
	if key, err := ecdsa.ParseRawPrivateKey(curve, padded); err == nil {
		return key, nil
	}
	x, y := curve.ScalarBaseMult(padded)                        //nolint:staticcheck // its successor has no brainpool
	public := ecdsa.PublicKey{Curve: curve, X: x, Y: y}         //nolint:staticcheck // as above
	return &ecdsa.PrivateKey{PublicKey: public, D: scalar}, nil //nolint:staticcheck // as above
}

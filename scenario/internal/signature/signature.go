// Package signature is the one place that decides which algorithms and keys
// are good enough, and checks the signatures of CMS and OCSP.
package signature

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/rsa"
	_ "crypto/sha1" //nolint:gosec // for identifiers only; Digest refuses it
	_ "crypto/sha256"
	_ "crypto/sha512"
	"crypto/x509/pkix"
	"encoding/asn1"
	"errors"
	"fmt"
)

// RSA key sizes. The upper bound keeps a stranger's key from costing minutes.
const (
	minRSABits = 2048
	maxRSABits = 8192
)

// ErrMismatch reports a well-formed signature that is simply wrong.
var ErrMismatch = errors.New("the signature does not match")

var hashes = map[string]crypto.Hash{
	"1.2.840.113549.2.5":     crypto.MD5,
	"1.3.14.3.2.26":          crypto.SHA1,
	"2.16.840.1.101.3.4.2.1": crypto.SHA256,
	"2.16.840.1.101.3.4.2.2": crypto.SHA384,
	"2.16.840.1.101.3.4.2.3": crypto.SHA512,
}

type scheme int

const (
	schemeECDSA scheme = iota
	schemePKCS1
	schemePSS
)

// A zero hash means that the identifier names the key type alone.
var algorithms = map[string]struct {
	scheme scheme
	hash   crypto.Hash
}{
	"1.2.840.10045.2.1":     {schemeECDSA, 0},
	"1.2.840.10045.4.1":     {schemeECDSA, crypto.SHA1},
	"1.2.840.10045.4.3.2":   {schemeECDSA, crypto.SHA256},
	"1.2.840.10045.4.3.3":   {schemeECDSA, crypto.SHA384},
	"1.2.840.10045.4.3.4":   {schemeECDSA, crypto.SHA512},
	"1.2.840.113549.1.1.1":  {schemePKCS1, 0},
	"1.2.840.113549.1.1.4":  {schemePKCS1, crypto.MD5},
	"1.2.840.113549.1.1.5":  {schemePKCS1, crypto.SHA1},
	"1.2.840.113549.1.1.10": {schemePSS, 0},
	"1.2.840.113549.1.1.11": {schemePKCS1, crypto.SHA256},
	"1.2.840.113549.1.1.12": {schemePKCS1, crypto.SHA384},
	"1.2.840.113549.1.1.13": {schemePKCS1, crypto.SHA512},
}

// IdentifierHash returns the hash that oid names, for telling certificates
// apart. SHA-1 will do for that.
func IdentifierHash(oid asn1.ObjectIdentifier) (crypto.Hash, error) {
	if hash := hashes[oid.String()]; hash == crypto.SHA1 {
		return hash, nil
	}
	return Digest(oid)
}

// Digest returns the hash that oid names, if it is fit for signatures.
func Digest(oid asn1.ObjectIdentifier) (crypto.Hash, error) {
	hash, known := hashes[oid.String()]
	if !known {
		return 0, fmt.Errorf("the digest algorithm %v is not supported; use SHA-256, SHA-384 or SHA-512", oid)
	}
	return hash, checkHash(hash)
}

func checkHash(hash crypto.Hash) error {
	switch hash {
	case 0:
		return errors.New("the signature algorithm names no digest")
	case crypto.SHA256, crypto.SHA384, crypto.SHA512:
		return nil
	default:
		return fmt.Errorf("%v is too weak; use SHA-256 or better", hash)
	}
}

// Sum hashes data.
func Sum(hash crypto.Hash, data []byte) []byte {
	h := hash.New()
	h.Write(data)
	return h.Sum(nil)
}

// CheckKey refuses keys of an unknown type or size.
func CheckKey(key crypto.PublicKey) error {
	switch key := key.(type) {
	case *rsa.PublicKey:
		if bits := key.N.BitLen(); bits < minRSABits || bits > maxRSABits {
			return fmt.Errorf("the RSA key has %d bits; it must have %d to %d", bits, minRSABits, maxRSABits)
		}
	case *ecdsa.PublicKey:
		if key.Params().BitSize < 256 {
			return fmt.Errorf("the curve %s is too small", key.Params().Name)
		}
	default:
		return errors.New("the key is neither ECDSA nor RSA")
	}
	return nil
}

// Verify checks sig over message. digest is the hash that the surrounding
// format names, or zero; if the algorithm names one too, they must agree.
func Verify(key crypto.PublicKey, id pkix.AlgorithmIdentifier, digest crypto.Hash, message, sig []byte) error {
	if err := CheckKey(key); err != nil {
		return err
	}
	algorithm, known := algorithms[id.Algorithm.String()]
	if !known {
		return fmt.Errorf("the signature algorithm %v is not supported", id.Algorithm)
	}
	hash := algorithm.hash
	saltLength := 0
	if algorithm.scheme == schemePSS {
		var err error
		if hash, saltLength, err = pssParameters(id.Parameters.FullBytes); err != nil {
			return err
		}
	}
	if hash == 0 {
		hash = digest
	}
	if err := checkHash(hash); err != nil {
		return err
	}
	if digest != 0 && hash != digest {
		return fmt.Errorf("the signature uses %v but the digest is %v", hash, digest)
	}

	sum := Sum(hash, message)
	valid := false
	switch key := key.(type) {
	case *ecdsa.PublicKey:
		valid = algorithm.scheme == schemeECDSA && ecdsa.VerifyASN1(key, sum, sig)
	case *rsa.PublicKey:
		pss := &rsa.PSSOptions{SaltLength: saltLength}
		valid = algorithm.scheme == schemePKCS1 && rsa.VerifyPKCS1v15(key, hash, sum, sig) == nil ||
			algorithm.scheme == schemePSS && rsa.VerifyPSS(key, hash, sum, sig, pss) == nil
	}
	if !valid {
		return ErrMismatch
	}
	return nil
}

// pssParameters reads RSASSA-PSS-params (RFC 4055 §3.1).
func pssParameters(der []byte) (hash crypto.Hash, saltLength int, err error) {
	var params struct {
		Hash       pkix.AlgorithmIdentifier `asn1:"explicit,tag:0"`
		Mask       pkix.AlgorithmIdentifier `asn1:"explicit,tag:1"`
		SaltLength int                      `asn1:"optional,explicit,tag:2,default:20"`
		Trailer    int                      `asn1:"optional,explicit,tag:3,default:1"`
	}
	if _, err := asn1.Unmarshal(der, &params); err != nil || params.Trailer != 1 ||
		params.SaltLength < 0 || params.SaltLength > maxRSABits/8 {
		return 0, 0, errors.New("the RSA-PSS parameters are malformed or default to SHA-1")
	}
	var maskHash pkix.AlgorithmIdentifier
	_, err = asn1.Unmarshal(params.Mask.Parameters.FullBytes, &maskHash)
	isMGF1 := params.Mask.Algorithm.String() == "1.2.840.113549.1.1.8"
	if err != nil || !isMGF1 || !maskHash.Algorithm.Equal(params.Hash.Algorithm) {
		return 0, 0, errors.New("RSA-PSS must use MGF1 with the signature's own digest")
	}
	hash, err = Digest(params.Hash.Algorithm)
	return hash, params.SaltLength, err
}

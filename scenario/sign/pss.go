package sign

import (
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/x509/pkix"
	"encoding/asn1"

	"go.mozilla.org/pkcs7"
)

var (
	oidPSS  = asn1.ObjectIdentifier{1, 2, 840, 113549, 1, 1, 10}
	oidMGF1 = asn1.ObjectIdentifier{1, 2, 840, 113549, 1, 1, 8}
)

// pssParameters is RSASSA-PSS-params (RFC 4055 §3.1).
type pssParameters struct {
	Hash       pkix.AlgorithmIdentifier `asn1:"explicit,tag:0"`
	Mask       maskFunction             `asn1:"explicit,tag:1"`
	SaltLength int                      `asn1:"explicit,tag:2"`
}

type maskFunction struct {
	Algorithm asn1.ObjectIdentifier
	Hash      pkix.AlgorithmIdentifier
}

// signAgainWithPSS replaces the one signature, which is over SHA-256, since the library does not know PSS.
func signAgainWithPSS(signed *pkcs7.SignedData, key crypto.Signer) error {
	hash := pkix.AlgorithmIdentifier{Algorithm: pkcs7.OIDDigestAlgorithmSHA256, Parameters: asn1.NullRawValue}
	parameters, err := asn1.Marshal(pssParameters{hash, maskFunction{oidMGF1, hash}, crypto.SHA256.Size()})
	if err != nil {
		return err
	}
	info := &signed.GetSignedData().SignerInfos[0]
	attributes, err := asn1.MarshalWithParams(info.AuthenticatedAttributes, "set")
	if err != nil {
		return err
	}
	digest := sha256.Sum256(attributes)
	options := &rsa.PSSOptions{SaltLength: rsa.PSSSaltLengthEqualsHash, Hash: crypto.SHA256}
	info.DigestEncryptionAlgorithm.Algorithm = oidPSS
	info.DigestEncryptionAlgorithm.Parameters = asn1.RawValue{FullBytes: parameters}
	info.EncryptedDigest, err = key.Sign(rand.Reader, digest[:], options)
	return err
}

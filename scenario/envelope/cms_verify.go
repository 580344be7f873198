package envelope

import (
	"bytes"
	"crypto"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"errors"
	"fmt"

	"apdugate/scenario"
	"apdugate/scenario/internal/signature"
)

var (
	oidContentType          = asn1.ObjectIdentifier{1, 2, 840, 113549, 1, 9, 3}
	oidMessageDigest        = asn1.ObjectIdentifier{1, 2, 840, 113549, 1, 9, 4}
	oidSigningCertificate   = asn1.ObjectIdentifier{1, 2, 840, 113549, 1, 9, 16, 2, 12}
	oidSigningCertificateV2 = asn1.ObjectIdentifier{1, 2, 840, 113549, 1, 9, 16, 2, 47}
)

// cmsSigner is a SignerInfo, with the content type that its envelope declares.
type cmsSigner struct {
	keyID              []byte // or else:
	issuerAndSerial    issuerAndSerial
	digestAlgorithm    pkix.AlgorithmIdentifier
	signedAttributes   []byte // nil if the signature is over the content itself
	signatureAlgorithm pkix.AlgorithmIdentifier
	signature          []byte
	contentType        asn1.ObjectIdentifier
}

func (s *cmsSigner) isIdentifiedBy(cert *x509.Certificate) bool {
	if s.issuerAndSerial.Serial == nil {
		return len(s.keyID) > 0 && bytes.Equal(s.keyID, cert.SubjectKeyId)
	}
	return s.issuerAndSerial.Serial.Cmp(cert.SerialNumber) == 0 &&
		bytes.Equal(s.issuerAndSerial.Issuer.FullBytes, cert.RawIssuer)
}

func (s *cmsSigner) decode(content []byte) (scenario.Scenario, error) {
	var decoded scenario.Scenario
	err := decoded.UnmarshalBinary(content)
	return decoded, err
}

func (s *cmsSigner) check(cert *x509.Certificate, content []byte) error {
	if err := s.verify(cert, content); err != nil {
		return scenario.Errorf(scenario.CodeSignature, "CMS signature refused: %.200s", err)
	}
	return nil
}

// verify follows RFC 5652 §5.4 and §5.6.
func (s *cmsSigner) verify(cert *x509.Certificate, content []byte) error {
	hash, err := signature.Digest(s.digestAlgorithm.Algorithm)
	if err != nil {
		return err
	}
	signed := content
	if s.signedAttributes != nil {
		signed = s.signedAttributes
		if err := s.checkAttributes(cert, signature.Sum(hash, content)); err != nil {
			return err
		}
	} else if !s.contentType.Equal(oidData) {
		return fmt.Errorf("the content type %v is not covered by the signature", s.contentType)
	}
	return signature.Verify(cert.PublicKey, s.signatureAlgorithm, hash, signed, s.signature)
}

type attribute struct {
	Type   asn1.ObjectIdentifier
	Values []asn1.RawValue `asn1:"set"`
}

func (s *cmsSigner) checkAttributes(cert *x509.Certificate, digest []byte) error {
	var attributes []attribute
	if _, err := asn1.UnmarshalWithParams(s.signedAttributes, &attributes, "set"); err != nil {
		return errors.New("the signed attributes are not DER")
	}
	var contentType asn1.ObjectIdentifier
	if values := valuesOf(attributes, oidContentType); len(values) != 1 || !unmarshalWhole(values[0], &contentType) {
		return errors.New("the signed attributes must hold exactly one content type")
	}
	if !contentType.Equal(s.contentType) {
		return fmt.Errorf("the content has type %v, but %v was signed", s.contentType, contentType)
	}
	var signedDigest []byte
	if values := valuesOf(attributes, oidMessageDigest); len(values) != 1 || !unmarshalWhole(values[0], &signedDigest) {
		return errors.New("the signed attributes must hold exactly one message digest")
	}
	if !bytes.Equal(signedDigest, digest) {
		return errors.New("the content is not what was signed")
	}
	return errors.Join(
		checkSigningCertificate(valuesOf(attributes, oidSigningCertificate), crypto.SHA1, cert),
		checkSigningCertificate(valuesOf(attributes, oidSigningCertificateV2), crypto.SHA256, cert),
	)
}

func valuesOf(attributes []attribute, oid asn1.ObjectIdentifier) [][]byte {
	var values [][]byte
	for _, a := range attributes {
		if a.Type.Equal(oid) {
			for _, value := range a.Values {
				values = append(values, value.FullBytes)
			}
		}
	}
	return values
}

// checkSigningCertificate holds a CAdES signer to the certificate it named
// (RFC 5035), so that another one for the same key cannot be swapped in.
func checkSigningCertificate(values [][]byte, hash crypto.Hash, cert *x509.Certificate) error {
	for _, value := range values {
		var named struct {
			Certificates []struct {
				Algorithm pkix.AlgorithmIdentifier `asn1:"optional"`
				Hash      []byte
			}
		}
		if !unmarshalWhole(value, &named) || len(named.Certificates) == 0 {
			return errors.New("the signing-certificate attribute is malformed")
		}
		first := named.Certificates[0]
		if first.Algorithm.Algorithm != nil {
			var err error
			if hash, err = signature.IdentifierHash(first.Algorithm.Algorithm); err != nil {
				return err
			}
		}
		if !bytes.Equal(first.Hash, signature.Sum(hash, cert.Raw)) {
			return errors.New("the signer named another certificate than the one given")
		}
	}
	return nil
}

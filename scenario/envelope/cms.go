package envelope

import (
	"bytes"
	"crypto/x509"
	"encoding/asn1"
	"math/big"
	"slices"

	"apdugate/scenario/internal/ber"
)

// maxStaples bounds the signatures that one envelope can have us check.
const maxStaples = 10

var (
	oidData         = asn1.ObjectIdentifier{1, 2, 840, 113549, 1, 7, 1}
	oidSignedData   = asn1.ObjectIdentifier{1, 2, 840, 113549, 1, 7, 2}
	oidOCSPResponse = asn1.ObjectIdentifier{1, 3, 6, 1, 5, 5, 7, 16, 2}
	oidOCSPBasic    = asn1.ObjectIdentifier{1, 3, 6, 1, 5, 5, 7, 48, 1, 1}
)

// parseCMS reads SignedData (RFC 5652 §5.1).
//
// go.mozilla.org/pkcs7 writes our signatures but cannot read the ones met in
// the field: it fails on brainpool certificates and key identifiers, and cuts
// streamed content after its first piece.
func parseCMS(data []byte, beside Beside) (*Envelope, error) {
	fields, err := signedDataFields(data)
	if err != nil {
		return nil, err
	}
	_, hasVersion := fields.Next(ber.Integer)
	_, hasDigests := fields.Next(ber.Set)
	encapsulated, hasContentInfo := fields.Next(ber.Sequence)
	certificateSet, _ := fields.Next(ber.Context0)
	revocationSet, _ := fields.Next(ber.Context1)
	signerSet, hasSigners := fields.Next(ber.Set)
	if !hasVersion || !hasDigests || !hasContentInfo || !hasSigners || !fields.Empty() {
		return nil, malformed("the CMS SignedData does not have the fields of RFC 5652")
	}

	signer, err := parseOnlySigner(signerSet)
	if err != nil {
		return nil, err
	}
	e := &Envelope{Format: CMS, seal: signer}
	if signer.contentType, e.Content, err = parseContent(encapsulated, beside.Document); err != nil {
		return nil, err
	}
	all, err := parseCertificates(certificateSet, beside.Certificates)
	if err != nil {
		return nil, err
	}
	if i := slices.IndexFunc(all, signer.isIdentifiedBy); i >= 0 {
		e.Credentials.Signer = all[i]
		all = slices.Delete(all, i, i+1)
	}
	e.Credentials.Intermediates = all
	e.Credentials.Staples = parseStaples(revocationSet)
	return e, nil
}

func signedDataFields(data []byte) (*ber.Reader, error) {
	root, err := ber.Parse(data)
	if err != nil {
		return nil, malformed("not a CMS: %v", err)
	}
	contentInfo := root.Children()
	kind, isCMS := readOID(contentInfo)
	wrapper, _ := contentInfo.Next(ber.Context0)
	signedData, hasBody := wrapper.Children().Next(ber.Sequence)
	switch {
	case !isCMS || root.Tag != ber.Sequence:
		return nil, malformed("this is ASN.1 but not a CMS; a scenario has to be signed")
	case !kind.Equal(oidSignedData) || !hasBody || !contentInfo.Empty():
		return nil, malformed("the CMS is not SignedData")
	}
	return signedData.Children(), nil
}

func parseContent(encapsulated ber.Element, document []byte) (asn1.ObjectIdentifier, []byte, error) {
	fields := encapsulated.Children()
	kind, ok := readOID(fields)
	wrapper, attached := fields.Next(ber.Context0)
	if !ok || !fields.Empty() {
		return nil, nil, malformed("the CMS content is malformed")
	}
	if !attached {
		return kind, document, nil
	}
	inner := wrapper.Children()
	content, ok := inner.Octets()
	switch {
	case !ok || !inner.Empty():
		return nil, nil, malformed("the CMS content is not an OCTET STRING")
	case document != nil && !bytes.Equal(document, content):
		return nil, nil, malformed("the document differs from the content inside the CMS")
	}
	return kind, content, nil
}

func parseCertificates(set ber.Element, beside []*x509.Certificate) ([]*x509.Certificate, error) {
	var all []*x509.Certificate
	for choices := set.Children(); len(all) <= MaxCertificates; {
		choice, ok := choices.Any()
		if !ok {
			break
		}
		if choice.Tag != ber.Sequence {
			continue // attribute certificates and the like say nothing about the signer
		}
		cert, err := parseCertificate(choice.Raw)
		if err != nil {
			return nil, malformed("certificate %d in the CMS: %.200s", len(all)+1, err)
		}
		all = append(all, cert)
	}
	for _, cert := range beside {
		if len(all) <= MaxCertificates && !slices.ContainsFunc(all, cert.Equal) {
			all = append(all, cert)
		}
	}
	if len(all) > MaxCertificates {
		return nil, errTooManyCertificates
	}
	return all, nil
}

// parseStaples finds OCSP responses among the revocation data (RFC 5940).
func parseStaples(set ber.Element) [][]byte {
	var staples [][]byte
	for choices := set.Children(); len(staples) < maxStaples; {
		choice, ok := choices.Any()
		if !ok {
			break
		}
		fields := choice.Children()
		format, _ := readOID(fields)
		response, ok := fields.Next(ber.Sequence)
		if ok && choice.Tag == ber.Context1 && (format.Equal(oidOCSPResponse) || format.Equal(oidOCSPBasic)) {
			staples = append(staples, response.Raw)
		}
	}
	return staples
}

// parseOnlySigner reads the one SignerInfo (RFC 5652 §5.3).
func parseOnlySigner(set ber.Element) (*cmsSigner, error) {
	signers := set.Children()
	info, ok := signers.Next(ber.Sequence)
	switch {
	case !ok:
		return nil, malformed("the CMS has no signer")
	case !signers.Empty():
		return nil, malformed("the CMS has several signers; exactly one is allowed")
	}
	var s cmsSigner
	fields := info.Children()
	_, ok = fields.Next(ber.Integer)
	if keyID, found := fields.Next(ber.Primitive0); found {
		s.keyID = keyID.Body
	} else {
		ok = ok && readDER(fields, ber.Sequence, &s.issuerAndSerial)
	}
	ok = ok && readDER(fields, ber.Sequence, &s.digestAlgorithm)
	if attributes, found := fields.Next(ber.Context0); found {
		// The signature covers them as a SET, not under their implicit tag (§5.4).
		s.signedAttributes = append([]byte{ber.Set}, attributes.Raw[1:]...)
	}
	ok = ok && readDER(fields, ber.Sequence, &s.signatureAlgorithm)
	if ok {
		s.signature, ok = fields.Octets()
	}
	fields.Next(ber.Context1) // unsigned attributes, such as time stamps
	if !ok || !fields.Empty() {
		return nil, malformed("the CMS SignerInfo does not have the fields of RFC 5652")
	}
	return &s, nil
}

type issuerAndSerial struct {
	Issuer asn1.RawValue
	Serial *big.Int
}

func readOID(r *ber.Reader) (oid asn1.ObjectIdentifier, ok bool) {
	ok = readDER(r, ber.OID, &oid)
	return oid, ok
}

func readDER[T any](r *ber.Reader, tag byte, into *T) bool {
	element, ok := r.Next(tag)
	return ok && unmarshalWhole(element.Raw, into)
}

func unmarshalWhole[T any](der []byte, into *T) bool {
	rest, err := asn1.Unmarshal(der, into)
	return err == nil && len(rest) == 0
}

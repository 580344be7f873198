package trust

import (
	"bytes"
	"crypto"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"errors"
	"fmt"
	"math/big"
	"slices"
	"time"

	"golang.org/x/crypto/ocsp"

	"apdugate/scenario"
	"apdugate/scenario/certs"
	"apdugate/scenario/internal/signature"
)

// golang.org/x/crypto/ocsp cannot read a brainpool responder and does not
// compare the issuer, so responses are read here. The types are RFC 6960 §4.2.1's.
type (
	ocspResponse struct {
		Status asn1.Enumerated
		Bytes  struct {
			Type  asn1.ObjectIdentifier
			Basic []byte
		} `asn1:"optional,explicit,tag:0"`
	}
	basicResponse struct {
		Data         responseData
		Algorithm    pkix.AlgorithmIdentifier
		Signature    asn1.BitString
		Certificates []asn1.RawValue `asn1:"optional,explicit,tag:0"`
	}
	responseData struct {
		Raw         asn1.RawContent
		Version     int `asn1:"optional,explicit,default:0,tag:0"`
		ResponderID asn1.RawValue
		ProducedAt  time.Time `asn1:"generalized"`
		Responses   []singleResponse
		Extensions  []pkix.Extension `asn1:"optional,explicit,tag:1"`
	}
	singleResponse struct {
		ID         certID
		Status     asn1.RawValue
		ThisUpdate time.Time        `asn1:"generalized"`
		NextUpdate time.Time        `asn1:"optional,explicit,generalized,tag:0"`
		Extensions []pkix.Extension `asn1:"optional,explicit,tag:1"`
	}
	certID struct {
		Algorithm         pkix.AlgorithmIdentifier
		NameHash, KeyHash []byte
		Serial            *big.Int
	}
	revokedInfo struct {
		Time   time.Time       `asn1:"generalized"`
		Reason asn1.Enumerated `asn1:"optional,explicit,tag:0"`
	}
)

var (
	oidBasicResponse = asn1.ObjectIdentifier{1, 3, 6, 1, 5, 5, 7, 48, 1, 1}
	oidCertHash      = asn1.ObjectIdentifier{1, 3, 36, 8, 3, 13}
)

// maxResponderCertificates bounds the certificates read from one response.
const maxResponderCertificates = 4

// subject is the certificate that an OCSP answer has to be about.
type subject struct {
	cert, issuer *x509.Certificate
}

// answer is an authentic OCSP statement about a subject. It may be stale.
type answer struct {
	status                 int // ocsp.Good, ocsp.Revoked or ocsp.Unknown
	thisUpdate, nextUpdate time.Time
	revokedAt              time.Time
	onHold                 bool
	denial                 error // set if it does not know the certificate, or knows another under its serial number
	responder              *x509.Certificate
	pinned                 bool // the responder has no authority but the configuration's
}

func (a *answer) isGood() bool { return a.status == ocsp.Good && a.denial == nil }

// readAnswer authenticates a response and picks out what it says about s.
func (p *policy) readAnswer(der []byte, s subject) (*answer, error) {
	basic, err := parseResponse(der)
	if err != nil {
		return nil, unusable("%v", err)
	}
	single, found := basic.Data.about(s)
	if !found {
		return nil, unusable("it is not about the certificate %.64q", certs.Name(s.cert))
	}
	a := &answer{status: single.Status.Tag, thisUpdate: single.ThisUpdate, nextUpdate: single.NextUpdate}
	a.responder, a.pinned, err = p.authenticate(basic, s.issuer)
	if err != nil {
		return nil, scenario.Errorf(scenario.CodeOCSPSignature, "the OCSP response is refused: %.300s", err)
	}
	if p.distrusted.has(a.responder) {
		return nil, scenario.Errorf(scenario.CodeDistrusted,
			"the OCSP response is signed by %.64q, whose key is distrusted here", certs.Name(a.responder))
	}
	if single.Status.Class != asn1.ClassContextSpecific || a.status > ocsp.Unknown {
		return nil, unusable("its status is malformed")
	}
	if a.status == ocsp.Revoked {
		// A revocation counts even where its details or its certHash are off.
		var info revokedInfo
		_, _ = asn1.UnmarshalWithParams(single.Status.FullBytes, &info, "tag:1")
		a.revokedAt = info.Time
		a.onHold = info.Reason == ocsp.CertificateHold
		return a, nil
	}
	err = checkExtensions(slices.Concat(single.Extensions, basic.Data.Extensions), s.cert)
	switch {
	case errors.Is(err, scenario.CodeOCSPCertHash):
		a.denial = err
	case err != nil:
		return nil, err
	case a.status == ocsp.Unknown:
		a.denial = scenario.Errorf(scenario.CodeOCSPUnknown,
			"the OCSP responder does not know the certificate %.64q", certs.Name(s.cert))
	}
	return a, nil
}

// about finds what a response says about s. If it speaks twice, a revocation counts.
func (d responseData) about(s subject) (statement singleResponse, found bool) {
	for _, single := range d.Responses {
		if single.ID.identifies(s) && (!found || single.Status.Tag == ocsp.Revoked) {
			statement = single
			found = true
		}
	}
	return statement, found
}

// parseResponse takes an OCSPResponse, or the bare BasicOCSPResponse that some CMS signers staple.
func parseResponse(der []byte) (*basicResponse, error) {
	var outer ocspResponse
	if _, err := asn1.Unmarshal(der, &outer); err == nil {
		if status := ocsp.ResponseStatus(outer.Status); status != ocsp.Success {
			return nil, fmt.Errorf("the responder says %q", status)
		}
		if !outer.Bytes.Type.Equal(oidBasicResponse) {
			return nil, errors.New("it is not of the basic type")
		}
		der = outer.Bytes.Basic
	}
	var basic basicResponse
	if rest, err := asn1.Unmarshal(der, &basic); err != nil || len(rest) > 0 || basic.Data.Version != 0 {
		return nil, errors.New("it is not a DER OCSP response")
	}
	return &basic, nil
}

func (id certID) identifies(s subject) bool {
	hash, err := signature.IdentifierHash(id.Algorithm.Algorithm)
	return err == nil && id.Serial.Cmp(s.cert.SerialNumber) == 0 &&
		bytes.Equal(id.NameHash, signature.Sum(hash, s.issuer.RawSubject)) &&
		bytes.Equal(id.KeyHash, keyHash(hash, s.issuer))
}

func keyHash(hash crypto.Hash, cert *x509.Certificate) []byte {
	var info struct {
		Algorithm pkix.AlgorithmIdentifier
		Key       asn1.BitString
	}
	_, _ = asn1.Unmarshal(cert.RawSubjectPublicKeyInfo, &info) // it parsed as part of cert
	return signature.Sum(hash, info.Key.RightAlign())
}

// authenticate finds who signed a response: the issuer, a responder that the
// issuer delegated to (RFC 6960 §4.2.2.2), or a pinned one.
func (p *policy) authenticate(
	basic *basicResponse, issuer *x509.Certificate,
) (responder *x509.Certificate, pinned bool, err error) {
	candidates := append([]*x509.Certificate{issuer}, p.OCSPResponders...)
	for _, raw := range basic.Certificates[:min(len(basic.Certificates), maxResponderCertificates)] {
		if cert, err := certs.Parse(bytes.Clone(raw.FullBytes)); err == nil {
			candidates = append(candidates, cert)
		}
	}
	err = errors.New("its signer is neither the issuer, nor in the response, nor among the pinned responders")
	for _, candidate := range candidates {
		if !basic.Data.namesResponder(candidate) {
			continue
		}
		pinned = candidate != issuer && slices.Contains(p.OCSPResponders, candidate)
		if candidate != issuer && !pinned && !isDelegate(candidate, issuer) {
			err = fmt.Errorf("%.64q is not a responder of %.64q, and is not pinned",
				certs.Name(candidate), certs.Name(issuer))
			continue
		}
		if invalid := (chain{candidate}).checkValidity(p.Now()); invalid != nil {
			err = errors.New(scenario.MessageOf(invalid))
			continue
		}
		err = signature.Verify(candidate.PublicKey, basic.Algorithm, 0, basic.Data.Raw, basic.Signature.RightAlign())
		if err == nil {
			return candidate, pinned, nil
		}
	}
	return nil, false, err
}

func (d responseData) namesResponder(cert *x509.Certificate) bool {
	const byName = 1
	if d.ResponderID.Tag == byName {
		return bytes.Equal(d.ResponderID.Bytes, cert.RawSubject)
	}
	var hash []byte
	_, err := asn1.Unmarshal(d.ResponderID.Bytes, &hash)
	return err == nil && bytes.Equal(hash, keyHash(crypto.SHA1, cert))
}

func isDelegate(cert, issuer *x509.Certificate) bool {
	return slices.Contains(cert.ExtKeyUsage, x509.ExtKeyUsageOCSPSigning) &&
		bytes.Equal(cert.RawIssuer, issuer.RawSubject) && cert.CheckSignatureFrom(issuer) == nil
}

// checkExtensions compares certHash (Common PKI, part 4), by which a responder
// shows that it knows this very certificate and not just its serial number.
func checkExtensions(extensions []pkix.Extension, cert *x509.Certificate) error {
	for _, extension := range extensions {
		if !extension.Id.Equal(oidCertHash) {
			if extension.Critical {
				return unusable("it has the unknown critical extension %v", extension.Id)
			}
			continue
		}
		var certHash struct {
			Algorithm pkix.AlgorithmIdentifier
			Hash      []byte
		}
		if _, err := asn1.Unmarshal(extension.Value, &certHash); err != nil {
			return unusable("its certHash is malformed")
		}
		hash, err := signature.IdentifierHash(certHash.Algorithm.Algorithm)
		if err != nil || !bytes.Equal(certHash.Hash, signature.Sum(hash, cert.Raw)) {
			return scenario.Errorf(scenario.CodeOCSPCertHash,
				"the OCSP responder knows another certificate under the serial number of %.64q", certs.Name(cert))
		}
	}
	return nil
}

func unusable(format string, args ...any) error {
	return scenario.Errorf(scenario.CodeOCSPUnusable, "the OCSP response is unusable: "+format, args...)
}

package envelope

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"math/big"
	"strings"

	"apdugate/scenario"
	"apdugate/scenario/certs"
	"apdugate/scenario/internal/jwt"
	"apdugate/scenario/text"
)

// jws is a compact JSON Web Signature (RFC 7515).
type jws struct {
	header       jwt.Header
	signingInput string
	signature    []byte
}

func parseJWT(token string) (*Envelope, error) {
	parts := strings.SplitN(token, ".", 4)
	if len(parts) != 3 {
		return nil, malformed("a JWT has three parts with dots between them")
	}
	var decoded [3][]byte
	for i, part := range parts {
		var err error
		if decoded[i], err = base64.RawURLEncoding.Strict().DecodeString(part); err != nil {
			return nil, malformed("part %d of the JWT is not unpadded base64url", i+1)
		}
	}
	seal := &jws{signingInput: parts[0] + "." + parts[1], signature: decoded[2]}
	if err := json.Unmarshal(decoded[0], &seal.header); err != nil {
		return nil, malformed("the JWT's header is not a JOSE header")
	}
	if len(seal.header.Chain) > MaxCertificates {
		return nil, errTooManyCertificates
	}
	e := &Envelope{Format: JWT, Content: decoded[1], seal: seal}
	for i, encoded := range seal.header.Chain {
		var cert *x509.Certificate
		der, err := text.Base64(encoded)
		if err == nil {
			cert, err = certs.Parse(der)
		}
		switch {
		case err != nil:
			return nil, malformed("certificate %d in x5c: %.200s", i+1, err)
		case i == 0:
			e.Credentials.Signer = cert
		default:
			e.Credentials.Intermediates = append(e.Credentials.Intermediates, cert)
		}
	}
	// A staple that cannot be read is as good as none: the gateway asks online.
	if staple, err := text.Base64(seal.header.Staple); err == nil && len(staple) > 0 {
		e.Credentials.Staples = [][]byte{staple}
	}
	return e, nil
}

func (j *jws) check(cert *x509.Certificate, _ []byte) error {
	key, isECDSA := cert.PublicKey.(*ecdsa.PublicKey)
	digest := sha256.Sum256([]byte(j.signingInput))
	var fault string
	switch {
	case j.header.Algorithm != jwt.Algorithm:
		fault = "only ES256 is allowed"
	case j.header.Critical != nil:
		fault = "the header has critical extensions, and none is known"
	case !isECDSA || key.Curve != elliptic.P256():
		fault = "ES256 needs a P-256 certificate"
	case len(j.signature) != 2*es256Half:
		fault = "an ES256 signature is 64 bytes, not DER"
	case !verifyES256(key, digest[:], j.signature):
		fault = "the signature does not match"
	default:
		return nil
	}
	return scenario.Errorf(scenario.CodeJWTSignature, "JWT signature refused: %s", fault)
}

// es256Half is the size of r and of s, which stand side by side (RFC 7518 §3.4).
const es256Half = 32

func verifyES256(key *ecdsa.PublicKey, digest, signature []byte) bool {
	r := new(big.Int).SetBytes(signature[:es256Half])
	s := new(big.Int).SetBytes(signature[es256Half:])
	return ecdsa.Verify(key, digest, r, s)
}

func (j *jws) decode(content []byte) (scenario.Scenario, error) {
	decoded, err := jwt.Decode(content)
	if err == nil && !strings.EqualFold(j.header.Type, jwt.Type) {
		err = scenario.Errorf(scenario.CodeInvalidContent, "JWT scenario: typ is %.20q, not JWT", j.header.Type)
	}
	return decoded, err
}

package seal

import (
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"github.com/go-jose/go-jose/v4"

	"apdugate/scenario/certs"
)

const (
	maxCertificates = 10
	maxJWSHeader    = 32 << 10
)

var errTooManyCertificates = fmt.Errorf("the chain has more than the limit of %d certificates", maxCertificates)

// Signed is a JWS that has been taken apart. Its payload comes only from [Peers.Verify] or [Signed.CheckSignature].
type Signed struct {
	// Chain is what the sender claims, its own certificate first.
	Chain []*x509.Certificate

	jws *jose.JSONWebSignature
}

// ParseSigned takes a compact JWS of one type.
func ParseSigned(compact string, typ Type) (*Signed, error) {
	chain, err := chainIn(compact)
	if err != nil {
		return nil, err
	}
	algorithm, err := algorithmFor(chain[0])
	if err != nil {
		return nil, err
	}
	jws, err := jose.ParseSignedCompact(compact, []jose.SignatureAlgorithm{algorithm})
	if err != nil {
		return nil, fmt.Errorf("the JWS is malformed, or its alg is not %s, which its key takes", algorithm)
	}
	header := jws.Signatures[0].Protected
	if given, _ := header.ExtraHeaders[jose.HeaderType].(string); Type(given) != typ {
		return nil, fmt.Errorf("the JWS's typ must be %s", typ)
	}
	if err := refuseExtensions(header); err != nil {
		return nil, err
	}
	return &Signed{Chain: chain, jws: jws}, nil
}

// chainIn reads x5c, which go-jose hands out only through a check of its own that knows no distrust.
func chainIn(compact string) ([]*x509.Certificate, error) {
	encoded, _, _ := strings.Cut(compact, ".")
	if len(encoded) > maxJWSHeader {
		return nil, fmt.Errorf("the JWS's header is larger than the limit of %d KiB", maxJWSHeader>>10)
	}
	document, err := base64.RawURLEncoding.DecodeString(encoded)
	if err != nil {
		return nil, errors.New("this is not a compact JWS")
	}
	var header struct {
		Chain [][]byte `json:"x5c"`
	}
	if json.Unmarshal(document, &header) != nil || len(header.Chain) == 0 {
		return nil, errors.New("the JWS needs x5c: a list of base64 certificates, its sender's first")
	}
	if len(header.Chain) > maxCertificates {
		return nil, errTooManyCertificates
	}
	var chain []*x509.Certificate
	for i, der := range header.Chain {
		cert, err := certs.Parse(der)
		if err != nil {
			return nil, fmt.Errorf("certificate %d of x5c cannot be read", i+1)
		}
		chain = append(chain, cert)
	}
	return chain, nil
}

// refuseExtensions refuses the members that change how a message is read.
func refuseExtensions(header jose.Header) error {
	for _, name := range []jose.HeaderKey{"zip", "crit", "b64"} {
		if _, given := header.ExtraHeaders[name]; given {
			return fmt.Errorf("a header with %s is not taken", name)
		}
	}
	return nil
}

// CheckSignature says nothing about who has signed: anyone can make a certificate.
func (s *Signed) CheckSignature() (payload []byte, err error) {
	payload, err = s.jws.Verify(s.Chain[0].PublicKey)
	if err != nil {
		return nil, errors.New("the JWS's signature is wrong")
	}
	return payload, nil
}

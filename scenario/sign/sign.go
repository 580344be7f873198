// Package sign puts scenarios into envelopes. It is apart from package envelope
// so that a gateway links no signing code.
package sign

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"encoding/asn1"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"math/big"

	"go.mozilla.org/pkcs7"

	"apdugate/scenario"
	"apdugate/scenario/certs"
	"apdugate/scenario/internal/jwt"
	"apdugate/scenario/internal/signature"
)

// Signer signs with one key. It is safe for concurrent use.
type Signer struct {
	chain  []*x509.Certificate
	key    crypto.Signer
	staple []byte
}

// New returns a signer for chain[0], whose key is given. The rest of chain goes
// into each envelope as intermediates. CMS needs an *ecdsa.PrivateKey or an
// *rsa.PrivateKey; JWTs take any P-256 [crypto.Signer], such as an HSM's.
func New(chain []*x509.Certificate, key crypto.Signer) (*Signer, error) {
	if len(chain) == 0 {
		return nil, errors.New("a signer needs a certificate")
	}
	if !certs.Matches(chain[0], key) {
		return nil, fmt.Errorf("the key does not belong to the certificate %q", certs.Name(chain[0]))
	}
	if err := signature.CheckKey(key.Public()); err != nil {
		return nil, err
	}
	return &Signer{chain: chain, key: key}, nil
}

// Load reads a signer's certificate with any intermediates, in any order, and its key.
// If keyFile is empty, certFile holds the key too.
func Load(certFile, keyFile string) (*Signer, error) {
	return LoadWith(certs.Default(), certFile, keyFile)
}

// LoadWith is [Load] through a reader of the caller's, such as one of package encrypted.
// A CA's certificate that gateways take from their own files only is left out of the envelopes.
func LoadWith(reader certs.Reader, certFile, keyFile string) (*Signer, error) {
	identity, err := reader.ReadIdentity(certFile, keyFile)
	if wrong, ok := errors.AsType[certs.MismatchError](err); ok {
		return nil, fmt.Errorf("%s: the key does not belong to the certificate %.64q",
			wrong.KeyFile, certs.Name(wrong.First))
	}
	if err != nil {
		return nil, err
	}
	var chain []*x509.Certificate
	for i, cert := range identity.Chain {
		_, err := certs.Parse(cert.Raw)
		switch {
		case err == nil:
			chain = append(chain, cert)
		case i == 0:
			return nil, fmt.Errorf("%s: gateways take only well-formed certificates from the network; have %.64q "+
				"issued again: %w", certFile, certs.Name(cert), err)
		case reader.Warn != nil:
			reader.Warn(fmt.Errorf("%s: %.64q is left out of the envelopes, so gateways need it in their own files: %w",
				certFile, certs.Name(cert), err))
		}
	}
	return New(chain, identity.Key)
}

// WithStaple returns a signer that puts this DER OCSP response into its JWTs.
func (s *Signer) WithStaple(response []byte) *Signer {
	return &Signer{chain: s.chain, key: s.key, staple: response}
}

// CMS returns DER SignedData that contains content.
func (s *Signer) CMS(content []byte) ([]byte, error) {
	signed, err := s.signedData(content)
	if err != nil {
		return nil, err
	}
	return signed.Finish()
}

// DetachedCMS returns DER SignedData that leaves content out.
func (s *Signer) DetachedCMS(content []byte) ([]byte, error) {
	signed, err := s.signedData(content)
	if err != nil {
		return nil, err
	}
	signed.Detach()
	return signed.Finish()
}

func (s *Signer) signedData(content []byte) (*pkcs7.SignedData, error) {
	signed, err := pkcs7.NewSignedData(content)
	if err != nil {
		return nil, err
	}
	signed.SetDigestAlgorithm(pkcs7.OIDDigestAlgorithmSHA256) // the library's default is SHA-1
	if key, ok := s.key.Public().(*ecdsa.PublicKey); ok && key.Params().BitSize > 256 {
		signed.SetDigestAlgorithm(pkcs7.OIDDigestAlgorithmSHA384)
	}
	err = signed.AddSigner(s.chain[0], s.key, pkcs7.SignerInfoConfig{})
	if err == nil && certs.IsPSSOnly(s.chain[0]) {
		err = signAgainWithPSS(signed, s.key)
	}
	if err != nil {
		return nil, err
	}
	for _, intermediate := range s.chain[1:] {
		signed.AddCertificate(intermediate)
	}
	return signed, nil
}

// JWT returns the scenario as a token of gematik's current profile. Its
// SessionID is the id as text. It may have 63 commands; log elements are left out.
func (s *Signer) JWT(sc scenario.Scenario) (string, error) {
	if key, ok := s.key.Public().(*ecdsa.PublicKey); !ok || key.Curve != elliptic.P256() {
		return "", errors.New("JWT scenarios are signed with ES256, which needs a P-256 key")
	}
	claims, err := jwt.Encode(sc)
	if err != nil {
		return "", err
	}
	header := jwt.Header{Type: jwt.Type, Algorithm: jwt.Algorithm, Staple: base64.StdEncoding.EncodeToString(s.staple)}
	for _, cert := range s.chain {
		header.Chain = append(header.Chain, base64.StdEncoding.EncodeToString(cert.Raw))
	}
	headerJSON, err := json.Marshal(header)
	if err != nil {
		return "", err
	}
	encode := base64.RawURLEncoding.EncodeToString
	input := encode(headerJSON) + "." + encode(claims)
	digest := sha256.Sum256([]byte(input))
	der, err := s.key.Sign(rand.Reader, digest[:], crypto.SHA256)
	if err != nil {
		return "", err
	}
	var pair struct{ R, S *big.Int }
	if _, err := asn1.Unmarshal(der, &pair); err != nil || pair.R.BitLen() > 256 || pair.S.BitLen() > 256 {
		return "", errors.New("the key did not return a DER P-256 signature")
	}
	return input + "." + encode(append(pair.R.FillBytes(make([]byte, 32)), pair.S.FillBytes(make([]byte, 32))...)), nil
}

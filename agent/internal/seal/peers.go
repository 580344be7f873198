package seal

import (
	"bytes"
	"context"
	"crypto/x509"
	"errors"
	"slices"
	"time"

	"apdugate/scenario"
	"apdugate/scenario/trust"
)

// Peers says whose messages to believe. It is safe for concurrent use.
type Peers struct {
	cas      []*x509.Certificate
	verifier *trust.Verifier
}

// NewPeers believes certificates of these CAs, unless a distrusted key is in their chain. now may be nil.
func NewPeers(cas []*x509.Certificate, distrust []trust.Key, now func() time.Time) (*Peers, error) {
	// Without OCSP a verifier has no background work, and needs no closing.
	verifier, err := trust.New(trust.Config{Anchors: cas, Distrust: distrust, OCSP: trust.OCSPOff, Now: now})
	if err != nil {
		return nil, err
	}
	return &Peers{cas: cas, verifier: verifier}, nil
}

// Open returns the payload of a JWS of one type, if the party with this name has signed it.
func (p *Peers) Open(compact string, typ Type, name string) ([]byte, error) {
	signed, err := ParseSigned(compact, typ)
	if err != nil {
		return nil, err
	}
	return p.Verify(signed, name)
}

// Verify is [Peers.Open] for a JWS that has been parsed.
func (p *Peers) Verify(signed *Signed, name string) ([]byte, error) {
	if err := p.Check(signed.Chain, name); err != nil {
		return nil, err
	}
	return signed.CheckSignature()
}

// Check returns nil if a chain vouches for this name now.
func (p *Peers) Check(chain []*x509.Certificate, name string) error {
	if err := checkHolder(chain[0], name); err != nil {
		return err
	}
	credentials := trust.Credentials{Signer: chain[0], Intermediates: p.descendants(chain[1:])}
	if err := p.verifier.Check(context.Background(), credentials); err != nil {
		return errors.New(scenario.MessageOf(err)) // its codes are about signers of scenarios
	}
	return nil
}

// descendants keeps the offered CAs that descend from ours. Going from the top, it computes with no stranger's
// key, where a search from below could be led through a hundred costly signatures.
func (p *Peers) descendants(offered []*x509.Certificate) []*x509.Certificate {
	known := slices.Clone(p.cas)
	for i := 0; i < len(known); i++ {
		for _, cert := range offered {
			isCandidate := bytes.Equal(cert.RawIssuer, known[i].RawSubject) && !slices.ContainsFunc(known, cert.Equal)
			if isCandidate && cert.CheckSignatureFrom(known[i]) == nil {
				known = append(known, cert)
			}
		}
	}
	return known[len(p.cas):]
}

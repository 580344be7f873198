// Package trust decides whether a certificate may sign scenarios.
//
// A [Verifier] builds a chain to the configured anchors at the present time,
// applies the signer profile (key usage, policy, role), and only then looks at
// revocation: first in a stapled OCSP response, then in its cache, then online.
// Whatever cannot be established is a refusal. Errors are [*scenario.Error] values.
//
// Chains and OCSP answers are cached, but their validity periods are compared
// with the clock on every call.
package trust

import (
	"cmp"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"sync/atomic"
	"time"

	"apdugate/scenario"
	"apdugate/scenario/certs"
	"apdugate/scenario/internal/signature"
)

// DefaultOCSPMaxAge applies where [Config.OCSPMaxAge] is zero.
const DefaultOCSPMaxAge = time.Hour

// OCSPMode says how revocation is checked.
type OCSPMode int

const (
	// OCSPRequire wants a good answer, stapled or fetched.
	OCSPRequire OCSPMode = iota
	// OCSPStapled wants a good stapled answer and never goes online.
	OCSPStapled
	// OCSPOff does not check revocation.
	OCSPOff
)

// Config says whom to trust.
type Config struct {
	// Anchors are the CAs that chains end at. The system's roots are never used.
	Anchors       []*x509.Certificate
	Intermediates []*x509.Certificate
	// Policies and Roles each ask for one of their OIDs. Empty admits any.
	Policies []x509.OID
	Roles    []x509.OID

	OCSP OCSPMode
	// OCSPURL overrides the responder that a certificate names.
	OCSPURL string
	// OCSPResponders may answer for any CA, as the TI's do.
	OCSPResponders []*x509.Certificate
	// OCSPMaxAge is the life of an answer that has no nextUpdate.
	OCSPMaxAge time.Duration

	// Now and Transport replace the clock and the HTTP transport if set.
	Now       func() time.Time
	Transport http.RoundTripper
}

// Credentials is what an envelope offers about its signer. None of it is believed unchecked.
type Credentials struct {
	Signer        *x509.Certificate
	Intermediates []*x509.Certificate
	// Staples holds DER OCSP responses.
	Staples [][]byte
}

// ErrNoCertificate reports credentials without a signer.
var ErrNoCertificate = scenario.Errorf(scenario.CodeNoCertificate, "the signer's certificate is neither in the envelope nor beside it")

// Verifier checks signers. It is safe for concurrent use.
type Verifier struct {
	policy      atomic.Pointer[policy]
	revocations *revocationChecker
}

// policy is one configuration, with the chains that were built under it.
type policy struct {
	Config
	roots  *x509.CertPool
	chains chainCache
}

// New returns a verifier. Close it to stop its background OCSP refreshes.
func New(config Config) (*Verifier, error) {
	p, err := newPolicy(config)
	if err != nil {
		return nil, err
	}
	v := &Verifier{}
	v.policy.Store(p)
	v.revocations = newRevocationChecker(v.policy.Load)
	return v, nil
}

// Reconfigure puts a new configuration in force, or fails and keeps the old.
// Revocations that were seen stay known.
func (v *Verifier) Reconfigure(config Config) error {
	p, err := newPolicy(config)
	if err == nil {
		v.policy.Store(p)
	}
	return err
}

// Close ends all background work and waits for it.
func (v *Verifier) Close() { v.revocations.close() }

func newPolicy(config Config) (*policy, error) {
	if len(config.Anchors) == 0 {
		return nil, errors.New("no trust anchor is given")
	}
	p := &policy{Config: config, roots: x509.NewCertPool()}
	for _, anchor := range config.Anchors {
		if !anchor.IsCA && anchor.Version >= 3 {
			return nil, fmt.Errorf("the trust anchor %q is not a CA certificate; give the CA that issued it", certs.Name(anchor))
		}
		if err := signature.CheckKey(anchor.PublicKey); err != nil {
			return nil, fmt.Errorf("the trust anchor %q: %w", certs.Name(anchor), err)
		}
		p.roots.AddCert(anchor)
	}
	p.OCSPMaxAge = cmp.Or(p.OCSPMaxAge, DefaultOCSPMaxAge)
	if p.Now == nil {
		p.Now = time.Now
	}
	return p, nil
}

// Check returns nil if the credentials' signer may sign scenarios now. It waits
// for a responder no longer than ctx lasts, and never more than 10 seconds.
func (v *Verifier) Check(ctx context.Context, c Credentials) error {
	if c.Signer == nil {
		return ErrNoCertificate
	}
	p := v.policy.Load()
	path, err := p.chainOf(c)
	if err != nil {
		return err
	}
	if err := p.checkProfile(c.Signer); err != nil || p.OCSP == OCSPOff {
		return err
	}
	return v.revocations.check(ctx, p, subject{cert: c.Signer, issuer: path[min(1, len(path)-1)], path: path}, c.Staples)
}

func (p *policy) checkProfile(signer *x509.Certificate) error {
	// The TI's signers have nonRepudiation alone. No key usage at all restricts nothing.
	const signing = x509.KeyUsageDigitalSignature | x509.KeyUsageContentCommitment
	name := certs.Name(signer)
	switch {
	case signer.IsCA:
		return scenario.Errorf(scenario.CodeKeyUsage, "%.64q is a CA certificate, which may not sign scenarios", name)
	case signer.KeyUsage != 0 && signer.KeyUsage&signing == 0:
		return scenario.Errorf(scenario.CodeKeyUsage, "the key usage of %.64q has neither digitalSignature nor nonRepudiation", name)
	case !admits(p.Policies, signer.Policies):
		return scenario.Errorf(scenario.CodePolicy, "%.64q has the policies %v, and one of %v is required", name, signer.Policies, p.Policies)
	case len(p.Roles) > 0 && !admits(p.Roles, certs.Roles(signer)):
		return scenario.Errorf(scenario.CodeRole, "%.64q has the roles %v, and one of %v is required", name, certs.Roles(signer), p.Roles)
	}
	return nil
}

func admits(wanted, held []x509.OID) bool {
	return len(wanted) == 0 || slices.ContainsFunc(wanted, func(oid x509.OID) bool { return slices.ContainsFunc(held, oid.Equal) })
}

// clockHint is for faults that a wrong clock explains best. A Pi has no battery
// clock, and boots with the time at which it last shut down.
func clockHint(now time.Time) string {
	return fmt.Sprintf("the clock here reads %s; if that is wrong, check time synchronisation", stamp(now))
}

func stamp(t time.Time) string { return t.UTC().Format(time.RFC3339) }

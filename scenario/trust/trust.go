// Package trust decides whether a certificate may sign scenarios.
//
// A [Verifier] builds a chain to the configured anchors at the present time,
// applies the signer profile (key usage, policy, role), and only then looks at
// revocation: first among those it has seen, then in a recent stapled OCSP response,
// then in its cache, then online.
// Whatever cannot be established is a refusal. Errors are [*scenario.Error] values.
//
// Chains and OCSP answers are cached, but their validity periods are compared
// with the clock on every call.
package trust

import (
	"cmp"
	"context"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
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
	// OCSPOff does not check revocation, not even among those that were seen.
	OCSPOff
)

// Config says whom to trust.
type Config struct {
	// Anchors are the CAs that chains end at. The system's roots are never used.
	Anchors       []*x509.Certificate
	Intermediates []*x509.Certificate
	// Distrust holds keys that vouch for nothing: not as signer, CA, anchor or OCSP responder.
	Distrust []Key
	// Policies and Roles each ask the signer, and none of its CAs, for one of their OIDs. Empty admits any.
	Policies []x509.OID
	Roles    []x509.OID

	OCSP OCSPMode
	// OCSPURL overrides the responder that a certificate names.
	OCSPURL string
	// OCSPResponders may answer for any CA, as the TI's do.
	OCSPResponders []*x509.Certificate
	// OCSPMaxAge is the life of an answer that has no nextUpdate. Any other answer of
	// that age serves only while the responder gives none.
	OCSPMaxAge time.Duration

	// StateDir, if set, is the folder where revocations are kept for the next verifier. It is written to
	// only when one is seen, and never with ReadOnly. [Verifier.Reconfigure] changes neither, nor Notify.
	StateDir string
	ReadOnly bool
	// Notify, if set, is told what an operator should know, which includes each new one of
	// [Verifier.Warnings]. It must not call the verifier.
	Notify func(message string)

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
var ErrNoCertificate = scenario.Errorf(scenario.CodeNoCertificate,
	"the signer's certificate is neither in the envelope nor beside it")

// Verifier checks signers. It is safe for concurrent use.
type Verifier struct {
	policy      atomic.Pointer[policy]
	revocations *revocationChecker
}

// policy is one configuration, with the chains that were built under it.
type policy struct {
	Config
	distrusted distrustList
	chains     chainCache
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
// Revocations that were seen stay known, and their file is tried again if it has failed.
func (v *Verifier) Reconfigure(config Config) error {
	p, err := newPolicy(config)
	if err != nil {
		return err
	}
	v.policy.Store(p)
	v.revocations.revoked.repair()
	for _, warning := range v.Warnings() {
		v.revocations.notify(warning)
	}
	return nil
}

// UnsavedRevocation starts the warning that a revocation could not be written down.
const UnsavedRevocation = "a revocation would not outlast a restart: "

// Warnings names what keeps the verifier from working as it should, each as "cause; fix".
func (v *Verifier) Warnings() []string {
	var warnings []string
	p := v.policy.Load()
	if len(p.distrusted.without(p.Anchors)) == 0 {
		warnings = append(warnings,
			"every trust anchor is distrusted, so no scenario can run; add another to trust.anchors")
	}
	if warning := v.revocations.revoked.warning(); warning != "" {
		warnings = append(warnings, warning)
	}
	return warnings
}

// Close ends all background work and waits for it.
func (v *Verifier) Close() { v.revocations.close() }

func newPolicy(config Config) (*policy, error) {
	if len(config.Anchors) == 0 {
		return nil, errors.New("no trust anchor is given")
	}
	p := &policy{Config: config, distrusted: newDistrustList(config.Distrust)}
	for _, anchor := range config.Anchors {
		if !anchor.IsCA && anchor.Version >= 3 {
			return nil, fmt.Errorf("the trust anchor %q is not a CA certificate; give the CA that issued it",
				certs.Name(anchor))
		}
		if err := signature.CheckKey(anchor.PublicKey); err != nil {
			return nil, fmt.Errorf("the trust anchor %q: %w", certs.Name(anchor), err)
		}
	}
	p.OCSPMaxAge = cmp.Or(p.OCSPMaxAge, DefaultOCSPMaxAge)
	if p.Now == nil {
		p.Now = time.Now
	}
	if p.Notify == nil {
		p.Notify = func(string) {}
	}
	return p, nil
}

// Check returns nil if the credentials' signer may sign scenarios now. It waits
// for a responder no longer than ctx lasts, and never more than 10 seconds
// under one configuration.
func (v *Verifier) Check(ctx context.Context, c Credentials) error {
	if c.Signer == nil {
		return ErrNoCertificate
	}
	p := v.policy.Load()
	if err := v.checkUnder(ctx, p, c); err != nil {
		return err
	}
	// A key may have been distrusted during the wait for the responder.
	if current := v.policy.Load(); current != p {
		return v.checkUnder(ctx, current, c)
	}
	return nil
}

func (v *Verifier) checkUnder(ctx context.Context, p *policy, c Credentials) error {
	path, err := p.chainOf(c)
	if err != nil {
		return err
	}
	if err := p.checkProfile(c.Signer); err != nil || p.OCSP == OCSPOff {
		return err
	}
	return v.revocations.check(ctx, p, path, c.Staples)
}

func (p *policy) checkProfile(signer *x509.Certificate) error {
	// The TI's signers have nonRepudiation alone. No key usage at all restricts nothing.
	const signing = x509.KeyUsageDigitalSignature | x509.KeyUsageContentCommitment
	name := certs.Name(signer)
	switch {
	case signer.IsCA:
		return scenario.Errorf(scenario.CodeKeyUsage, "%.64q is a CA certificate, which may not sign scenarios", name)
	case hasKeyUsage(signer) && signer.KeyUsage&signing == 0:
		return scenario.Errorf(scenario.CodeKeyUsage,
			"the key usage of %.64q has neither digitalSignature nor nonRepudiation", name)
	case !admits(p.Policies, signer.Policies):
		return scenario.Errorf(scenario.CodePolicy,
			"%.64q has the policies %v, and one of %v is required", name, signer.Policies, p.Policies)
	case len(p.Roles) > 0 && !admits(p.Roles, certs.Roles(signer)):
		return scenario.Errorf(scenario.CodeRole,
			"%.64q has the roles %v, and one of %v is required", name, certs.Roles(signer), p.Roles)
	}
	return nil
}

// hasKeyUsage tells an extension that allows nothing from none.
func hasKeyUsage(cert *x509.Certificate) bool {
	oidKeyUsage := asn1.ObjectIdentifier{2, 5, 29, 15}
	return slices.ContainsFunc(cert.Extensions, func(e pkix.Extension) bool { return e.Id.Equal(oidKeyUsage) })
}

func admits(wanted, held []x509.OID) bool {
	isHeld := func(oid x509.OID) bool { return slices.ContainsFunc(held, oid.Equal) }
	return len(wanted) == 0 || slices.ContainsFunc(wanted, isHeld)
}

// clockHint is for faults that a wrong clock explains best. A Pi has no battery
// clock, and boots with the time at which it last shut down.
func clockHint(now time.Time) string {
	return fmt.Sprintf("the clock here reads %s; if that is wrong, check time synchronisation", stamp(now))
}

func stamp(t time.Time) string { return t.UTC().Format(time.RFC3339) }

package trust

import (
	"bytes"
	"crypto/sha256"
	"crypto/x509"
	"slices"
	"sync"
	"time"

	"apdugate/scenario"
	"apdugate/scenario/certs"
	"apdugate/scenario/internal/signature"
)

const (
	// maxSigners bounds each cache. Only certificates that chain get in.
	maxSigners = 256
	// maxChainLength bounds the search for why a chain failed.
	maxChainLength = 12
)

type fingerprint = [sha256.Size]byte

// chain runs from the signer to an anchor.
type chain []*x509.Certificate

// chainOf returns a valid chain from the signer to an anchor.
func (p *policy) chainOf(c Credentials) (chain, error) {
	now := p.Now()
	key := sha256.Sum256(c.Signer.Raw)
	found := p.chains.get(key)
	// A CA that only an earlier envelope carried must not count, or a verdict would depend on history.
	isUsable := found != nil && found.checkValidity(now) == nil &&
		found.leadsOnlyThrough(slices.Concat(p.Intermediates, c.Intermediates))
	if !isUsable {
		var err error
		if found, err = p.buildChain(c, now); err != nil {
			return nil, err
		}
		p.chains.put(key, found)
	}
	return found, nil
}

func (c chain) leadsOnlyThrough(offered []*x509.Certificate) bool {
	for i := 1; i < len(c)-1; i++ {
		if !slices.ContainsFunc(offered, c[i].Equal) {
			return false
		}
	}
	return true
}

// buildChain leaves out distrusted keys, so a signer passes if any one path is free of them.
func (p *policy) buildChain(c Credentials, now time.Time) (chain, error) {
	if err := p.distrusted.check(chain{c.Signer}); err != nil {
		return nil, err
	}
	offered := slices.Concat(p.Intermediates, c.Intermediates)
	found, err := findChain(c.Signer, p.distrusted.without(offered), p.distrusted.without(p.Anchors), now)
	if err == nil {
		return found, nil
	}
	if len(p.Distrust) > 0 {
		tainted, _ := findChain(c.Signer, offered, p.Anchors, now)
		if refusal := p.distrusted.check(tainted); refusal != nil {
			return nil, refusal
		}
	}
	return nil, p.explain(c.Signer, offered, now, err)
}

func findChain(signer *x509.Certificate, intermediates, anchors []*x509.Certificate, now time.Time) (chain, error) {
	chains, err := signer.Verify(x509.VerifyOptions{
		Roots:         poolOf(anchors),
		Intermediates: poolOf(intermediates),
		CurrentTime:   now,
		KeyUsages:     []x509.ExtKeyUsage{x509.ExtKeyUsageAny},
	})
	if err != nil {
		return nil, err
	}
	return chains[0], nil
}

// poolOf leaves out weak keys. It is never nil, which would stand for the system's roots.
func poolOf(list []*x509.Certificate) *x509.CertPool {
	pool := x509.NewCertPool()
	for _, cert := range list {
		if signature.CheckKey(cert.PublicKey) == nil {
			pool.AddCert(cert)
		}
	}
	return pool
}

// followNames goes from the signer towards an anchor by names alone, and prefers keys that are not distrusted.
func (p *policy) followNames(signer *x509.Certificate, offered []*x509.Certificate) (path chain, anchored bool) {
	known := slices.Concat(p.Anchors, offered)
	candidates := slices.Concat(p.distrusted.without(known), known, p.distrusted.certificates)
	path = chain{signer}
	for last := signer; !slices.ContainsFunc(p.Anchors, last.Equal); last = path[len(path)-1] {
		i := slices.IndexFunc(candidates, func(c *x509.Certificate) bool {
			return namesAsIssuer(last, c) && !slices.Contains(path, c)
		})
		if i < 0 || len(path) == maxChainLength {
			return path, false
		}
		path = append(path, candidates[i])
	}
	return path, true
}

// explain finds the code for a chain that crypto/x509 refused, since its errors
// do not tell an unknown CA from a bad signature. It only ever returns an error.
func (p *policy) explain(signer *x509.Certificate, offered []*x509.Certificate, now time.Time, cause error) error {
	path, anchored := p.followNames(signer, offered)
	if err := p.distrusted.check(path); err != nil {
		return err
	}
	if !anchored {
		return scenario.Errorf(scenario.CodeUnknownCA,
			"%.64q does not lead to a trust anchor: the CA %.100q is not trusted here",
			certs.Name(signer), path[len(path)-1].Issuer.String())
	}
	for i, issuer := range path[1:] {
		err := signature.CheckKey(issuer.PublicKey)
		if err == nil {
			err = path[i].CheckSignatureFrom(issuer)
		}
		if err != nil {
			return scenario.Errorf(scenario.CodeCertificateSignature,
				"the signature of %.64q on the certificate %.64q is refused: %v",
				certs.Name(issuer), certs.Name(path[i]), err)
		}
	}
	if err := path.checkValidity(now); err != nil {
		return err
	}
	return scenario.Errorf(scenario.CodeUnknownCA,
		"%.64q has no valid chain to a trust anchor: %.200s", certs.Name(signer), cause)
}

func namesAsIssuer(cert, issuer *x509.Certificate) bool {
	lacksKeyID := len(cert.AuthorityKeyId) == 0 || len(issuer.SubjectKeyId) == 0
	return bytes.Equal(cert.RawIssuer, issuer.RawSubject) &&
		(lacksKeyID || bytes.Equal(cert.AuthorityKeyId, issuer.SubjectKeyId))
}

func (c chain) checkValidity(now time.Time) error {
	for _, cert := range c {
		switch {
		case now.Before(cert.NotBefore):
			return scenario.Errorf(scenario.CodeOutsideValidity, "the certificate %.64q is not valid before %s; %s",
				certs.Name(cert), stamp(cert.NotBefore), clockHint(now))
		case now.After(cert.NotAfter):
			return scenario.Errorf(scenario.CodeOutsideValidity,
				"the certificate %.64q expired at %s; the clock here reads %s",
				certs.Name(cert), stamp(cert.NotAfter), stamp(now))
		}
	}
	return nil
}

// chainCache spares the signature checks of a chain, which take milliseconds on brainpool curves.
type chainCache struct {
	mu     sync.Mutex
	chains map[fingerprint]chain
}

func (c *chainCache) get(key fingerprint) chain {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.chains[key]
}

func (c *chainCache) put(key fingerprint, found chain) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.chains == nil || len(c.chains) == maxSigners {
		c.chains = map[fingerprint]chain{}
	}
	c.chains[key] = found
}

package trust

import (
	"cmp"
	"context"
	"crypto/sha256"
	"slices"
	"sync"
	"time"

	"golang.org/x/crypto/ocsp"

	"apdugate/scenario"
	"apdugate/scenario/certs"
)

const (
	// clockSkew is what the TI allows between a responder's clock and ours.
	clockSkew = 37500 * time.Millisecond
	// keepWarm is how long after its last use a signer's answer is still refreshed.
	// It spans a long weekend, so that the first patient after one does not wait.
	keepWarm = 5 * 24 * time.Hour
	// refreshPause spaces out refreshes that fail or bring nothing newer.
	refreshPause = 30 * time.Second
	// maxRevocations bounds the memory of revocations. Each takes a CA's signature.
	maxRevocations = 4096
)

// revocationChecker keeps what OCSP has said about each signer.
type revocationChecker struct {
	current  func() *policy
	lifetime context.Context // of background fetches
	stop     context.CancelFunc
	fetches  sync.WaitGroup

	mu      sync.Mutex
	signers map[fingerprint]*signerStatus
	revoked map[serialKey]*answer
}

// serialKey names a certificate as its CA does. A fingerprint would not do for
// revocations: anyone can re-encode an ECDSA signature and so change it.
type serialKey struct{ issuerKey, serial string }

func (s subject) serialKey() serialKey {
	return serialKey{string(s.issuer.RawSubjectPublicKeyInfo), s.cert.SerialNumber.String()}
}

type signerStatus struct {
	subject
	lastNeeded time.Time // when a call last relied on an online answer

	stapled     *answer // from the last authentic staple,
	stapledFrom fingerprint

	fetched    *answer // the last good online answer,
	fetchedAt  time.Time
	fetchedURL string // and the configured responder at the time
	inFlight   *fetch
	refresh    *time.Timer
}

// fetch is one request to a responder, shared by all who wait for it.
type fetch struct {
	done chan struct{}
	err  error
}

func newRevocationChecker(current func() *policy) *revocationChecker {
	lifetime, stop := context.WithCancel(context.Background())
	return &revocationChecker{
		current: current, lifetime: lifetime, stop: stop,
		signers: map[fingerprint]*signerStatus{}, revoked: map[serialKey]*answer{},
	}
}

func (r *revocationChecker) close() {
	r.mu.Lock()
	r.stop()
	for _, status := range r.signers {
		status.stopRefreshing()
	}
	r.mu.Unlock()
	r.fetches.Wait()
}

func (r *revocationChecker) check(ctx context.Context, p *policy, s subject, staples [][]byte) error {
	status := r.statusOf(s)
	pending, err := r.decideOrFetch(p, status, r.checkStaples(p, status, staples))
	if pending == nil {
		return err
	}
	select {
	case <-pending.done:
		return pending.err
	case <-ctx.Done():
		return scenario.Errorf(scenario.CodeOCSPUnreachable, "gave up waiting for the OCSP responder: %v", context.Cause(ctx))
	}
}

// decideOrFetch returns the verdict if one is at hand, or else the fetch that will bring it.
func (r *revocationChecker) decideOrFetch(p *policy, status *signerStatus, stapleErr error) (*fetch, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if known := r.revoked[status.serialKey()]; known != nil {
		if known.onHold && p.OCSP == OCSPRequire {
			return r.startFetch(p, status), nil // a hold may have been lifted
		}
		return nil, r.checkNotRevoked(status.subject)
	}
	if stapleErr == nil || p.OCSP == OCSPStapled {
		return nil, stapleErr
	}
	status.lastNeeded = time.Now()
	if status.hasFreshAnswer(p) {
		return nil, nil
	}
	return r.startFetch(p, status), nil
}

func (r *revocationChecker) statusOf(s subject) *signerStatus {
	key := sha256.Sum256(s.cert.Raw)
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.signers[key] == nil {
		if len(r.signers) == maxSigners {
			evict(r.signers, func(s *signerStatus) time.Time { return s.lastNeeded }).stopRefreshing()
		}
		r.signers[key] = &signerStatus{subject: s}
	}
	return r.signers[key]
}

// checkStaples returns nil if one of the staples is good now. It notes
// revocations in any of them.
func (r *revocationChecker) checkStaples(p *policy, status *signerStatus, staples [][]byte) error {
	result := scenario.Errorf(scenario.CodeOCSPUnusable, "no OCSP response is stapled")
	for _, staple := range staples {
		key := sha256.Sum256(staple)
		r.mu.Lock()
		a, known := status.stapled, status.stapledFrom == key
		r.mu.Unlock()
		var err error
		if !known || !p.stillTrusts(a) {
			a, err = p.readAnswer(staple, status.subject)
		}
		if err == nil {
			r.mu.Lock()
			status.stapled, status.stapledFrom = a, key
			err = r.judge(p, status.subject, a)
			r.mu.Unlock()
		}
		if result != nil {
			result = err
		}
	}
	return result
}

// judge records what an authentic answer says, and returns nil if the subject
// is good now. The caller holds the lock.
func (r *revocationChecker) judge(p *policy, s subject, a *answer) error {
	key, stale := s.serialKey(), p.checkFreshness(a)
	known := r.revoked[key]
	switch {
	case a.status == ocsp.Revoked && known == nil && len(r.revoked) == maxRevocations:
		evict(r.revoked, func(a *answer) time.Time { return a.thisUpdate })
		r.revoked[key] = a
	case a.status == ocsp.Revoked && (known == nil || known.onHold && (!a.onHold || a.thisUpdate.After(known.thisUpdate))):
		r.revoked[key] = a
	case a.status == ocsp.Good && stale == nil && known != nil && known.onHold && a.thisUpdate.After(known.thisUpdate):
		delete(r.revoked, key)
	}
	if err := r.checkNotRevoked(s); err != nil {
		return err
	}
	if a.status == ocsp.Unknown {
		return scenario.Errorf(scenario.CodeOCSPUnknown, "the OCSP responder does not know the certificate %.64q", certs.Name(s.cert))
	}
	return stale
}

// checkNotRevoked looks among the revocations seen. The caller holds the lock.
func (r *revocationChecker) checkNotRevoked(s subject) error {
	if a := r.revoked[s.serialKey()]; a != nil {
		return scenario.Errorf(scenario.CodeRevoked, "the certificate %.64q was revoked at %s", certs.Name(s.cert), stamp(a.revokedAt))
	}
	return nil
}

func (p *policy) expiry(a *answer) time.Time {
	if a.nextUpdate.IsZero() {
		return a.thisUpdate.Add(p.OCSPMaxAge)
	}
	return a.nextUpdate
}

func (p *policy) checkFreshness(a *answer) error {
	switch now := p.Now(); {
	case a.thisUpdate.After(now.Add(clockSkew)):
		return unusable("it dates from %s, in the future; %s", stamp(a.thisUpdate), clockHint(now))
	case now.After(p.expiry(a).Add(clockSkew)):
		return unusable("it expired at %s; the clock here reads %s", stamp(p.expiry(a)), stamp(now))
	}
	return nil
}

// stillTrusts reports whether a cached answer's responder would be accepted now.
func (p *policy) stillTrusts(a *answer) bool {
	return chain{a.responder}.checkValidity(p.Now()) == nil && (!a.pinned || slices.ContainsFunc(p.OCSPResponders, a.responder.Equal))
}

func (s *signerStatus) hasFreshAnswer(p *policy) bool {
	a := s.fetched
	if a == nil || s.fetchedURL != p.OCSPURL || !p.stillTrusts(a) || p.checkFreshness(a) != nil {
		return false
	}
	// The skew is for two clocks. How long we have held an answer is read off one.
	return !a.nextUpdate.IsZero() || time.Since(s.fetchedAt) <= p.OCSPMaxAge
}

// startFetch asks the responder, unless that is under way. The caller holds the lock.
func (r *revocationChecker) startFetch(p *policy, status *signerStatus) *fetch {
	if status.inFlight != nil {
		return status.inFlight
	}
	f := &fetch{done: make(chan struct{})}
	if r.lifetime.Err() != nil {
		f.err = scenario.Errorf(scenario.CodeOCSPUnreachable, "the verifier is closed")
		close(f.done)
		return f
	}
	status.inFlight = f
	r.fetches.Go(func() {
		defer close(f.done)
		a, err := p.askResponder(r.lifetime, status.subject)
		r.mu.Lock()
		defer r.mu.Unlock()
		if err == nil {
			switch err = r.judge(p, status.subject, a); {
			case err == nil:
				status.fetched, status.fetchedAt, status.fetchedURL = a, time.Now(), p.OCSPURL
			case a.status != ocsp.Good:
				status.fetched = nil
			}
		}
		f.err, status.inFlight = cmp.Or(r.checkNotRevoked(status.subject), err), nil
		r.scheduleRefresh(p, status, err == nil)
	})
	return f
}

// scheduleRefresh renews an answer well before it expires, and at least once in
// each OCSPMaxAge, so that a distant nextUpdate does not hide a revocation for long.
func (r *revocationChecker) scheduleRefresh(p *policy, status *signerStatus, succeeded bool) {
	status.stopRefreshing()
	if !status.hasFreshAnswer(p) || r.lifetime.Err() != nil || r.signers[sha256.Sum256(status.cert.Raw)] != status {
		return
	}
	life := min(p.expiry(status.fetched).Sub(p.Now()), p.OCSPMaxAge)
	if !succeeded {
		life /= 4
	}
	status.refresh = time.AfterFunc(max(life*3/4, min(refreshPause, p.OCSPMaxAge*3/4)), func() {
		p := r.current()
		_, err := p.chainOf(Credentials{Signer: status.cert, Intermediates: status.path})
		r.mu.Lock()
		defer r.mu.Unlock()
		if err == nil && p.OCSP == OCSPRequire && time.Since(status.lastNeeded) < keepWarm {
			r.startFetch(p, status)
		}
	})
}

func (s *signerStatus) stopRefreshing() {
	if s.refresh != nil {
		s.refresh.Stop()
	}
}

// evict removes and returns the oldest entry of a map that is not empty.
func evict[K comparable, V any](entries map[K]*V, age func(*V) time.Time) *V {
	var oldestKey K
	var oldest *V
	for key, entry := range entries {
		if oldest == nil || age(entry).Before(age(oldest)) {
			oldestKey, oldest = key, entry
		}
	}
	delete(entries, oldestKey)
	return oldest
}

package trust

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"sync"
	"time"

	"golang.org/x/crypto/ocsp"

	"apdugate/scenario"
)

// clockSkew is what the TI allows between a responder's clock and ours.
const clockSkew = 37500 * time.Millisecond

var (
	errNoStaple     = scenario.Errorf(scenario.CodeOCSPUnusable, "no OCSP response is stapled")
	errStaplesUnfit = scenario.Errorf(scenario.CodeOCSPUnusable,
		"no stapled OCSP response counts while the revocations that were seen here cannot be read")
)

// revocationChecker weighs what OCSP has said about each signer. In order of rank:
//
//  1. A revocation that was ever seen refuses.
//  2. An answer that does not know the certificate voids the good ones before it.
//  3. A good answer that is recent admits: a staple made, or an answer fetched, within OCSPMaxAge.
//  4. Otherwise the responder is asked.
//  5. If that brings no word from it, a good answer that is older but in date admits.
type revocationChecker struct {
	current  func() *policy
	revoked  *revocationStore
	notify   func(message string)
	lifetime context.Context // of background fetches
	stop     context.CancelFunc
	fetches  sync.WaitGroup

	mu      sync.Mutex
	signers map[fingerprint]*signerStatus
}

func newRevocationChecker(current func() *policy) *revocationChecker {
	lifetime, stop := context.WithCancel(context.Background())
	config := current().Config
	return &revocationChecker{
		current: current, revoked: openRevocationStore(config), notify: config.Notify,
		lifetime: lifetime, stop: stop, signers: map[fingerprint]*signerStatus{},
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
	r.revoked.close()
}

func (r *revocationChecker) check(ctx context.Context, p *policy, path chain, staples [][]byte) error {
	err := r.decide(ctx, p, r.statusOf(path), staples)
	if errors.Is(err, scenario.CodeRevoked) {
		r.revoked.save() // whoever hears of a revocation may pull the plug at once
	}
	return err
}

func (r *revocationChecker) decide(ctx context.Context, p *policy, status *signerStatus, staples [][]byte) error {
	staple, stapleErr := r.newestGoodStaple(p, status, staples)
	pending, err := r.decideOrFetch(p, status, staple, stapleErr)
	if pending.fetch == nil {
		return err
	}
	var fetchErr error
	select {
	case <-pending.done:
		fetchErr = pending.err
	case <-pending.giveUp:
		fetchErr = scenario.Errorf(scenario.CodeOCSPUnreachable, "the OCSP responder is still unreachable")
	case <-ctx.Done():
		return scenario.Errorf(scenario.CodeOCSPUnreachable,
			"gave up waiting for the OCSP responder: %v", context.Cause(ctx))
	}
	return r.decideAfterFetch(p, status, staple, fetchErr)
}

// decideOrFetch returns the verdict if one is at hand, or else what to wait for. The staple may be nil.
func (r *revocationChecker) decideOrFetch(
	p *policy, status *signerStatus, staple *answer, stapleErr error,
) (wait, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	onHold, err := r.revoked.check(status.subject)
	if onHold && p.OCSP == OCSPRequire {
		return wait{fetch: r.startFetch(p, status)}, nil // it may have been lifted
	}
	if err != nil {
		return wait{}, err
	}
	if staple != nil {
		stapleErr = r.checkStaple(p, status, staple)
	}
	if p.OCSP == OCSPStapled {
		return wait{}, stapleErr
	}
	if stapleErr == nil && status.isRecent(p, staple) {
		return wait{}, nil
	}
	status.lastNeeded = time.Now()
	hasFetched := r.hasFetched(p, status)
	switch {
	case hasFetched && status.fetchedIsRecent(p):
		return wait{}, nil
	case hasFetched || stapleErr == nil:
		return r.askIfWorthwhile(p, status), nil
	}
	return wait{fetch: r.startFetch(p, status)}, nil
}

// decideAfterFetch looks at everything again, since answers may have come or ended during the wait.
func (r *revocationChecker) decideAfterFetch(p *policy, status *signerStatus, staple *answer, fetchErr error) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if _, err := r.revoked.check(status.subject); err != nil {
		return err
	}
	if fetchErr == nil || r.lifetime.Err() != nil {
		return fetchErr
	}
	if r.hasFetched(p, status) {
		return nil
	}
	if staple == nil {
		return fetchErr
	}
	stapleErr := r.checkStaple(p, status, staple)
	switch {
	case stapleErr == nil:
		return nil
	case errors.Is(stapleErr, errStaplesUnfit):
		return scenario.Errorf(scenario.CodeOf(fetchErr), "%s; %s",
			scenario.MessageOf(fetchErr), scenario.MessageOf(stapleErr))
	}
	return cmp.Or(status.checkNotDenied(p, staple), fetchErr)
}

// checkStaple returns nil if a good staple is in date and nothing outranks it. The caller holds the lock.
func (r *revocationChecker) checkStaple(p *policy, status *signerStatus, staple *answer) error {
	if !r.revoked.isComplete() {
		return errStaplesUnfit
	}
	if err := p.checkFreshness(staple); err != nil {
		return err
	}
	if err := status.checkNotDenied(p, staple); err != nil {
		return err
	}
	return r.revoked.checkNotForgotten(staple)
}

// hasFetched reports whether an online answer is in date and nothing outranks it. The caller holds the lock.
func (r *revocationChecker) hasFetched(p *policy, status *signerStatus) bool {
	a := status.fetchedInDate(p)
	return a != nil && status.checkNotDenied(p, a) == nil && r.revoked.checkNotForgotten(a) == nil
}

func (r *revocationChecker) statusOf(path chain) *signerStatus {
	s := subject{cert: path[0], issuer: path[min(1, len(path)-1)]}
	key := sha256.Sum256(s.cert.Raw)
	r.mu.Lock()
	defer r.mu.Unlock()
	status := r.signers[key]
	if status == nil {
		if len(r.signers) == maxSigners {
			evict(r.signers, func(s *signerStatus) time.Time { return s.lastUsed }).stopRefreshing()
		}
		status = &signerStatus{subject: s}
		r.signers[key] = status
	}
	status.lastUsed = time.Now()
	status.path = path
	return status
}

// newestGoodStaple returns the newest staple that is good and in date, or else why there is none.
// It takes note of what all of them say, in whichever order they stand.
func (r *revocationChecker) newestGoodStaple(p *policy, status *signerStatus, staples [][]byte) (*answer, error) {
	var newest *answer
	changed := false
	refusal := errNoStaple
	for _, der := range staples {
		a, err := r.readStaple(p, status, der)
		switch {
		case err != nil:
			refusal = err
		case a.status == ocsp.Revoked:
			changed = r.revoked.record(status.subject, a) || changed
		case a.denial != nil:
			refusal = a.denial
			r.locked(func() { status.noteDenial(p, a) })
		case p.checkFreshness(a) != nil:
			refusal = cmp.Or(p.checkFreshness(a), refusal)
		case newest == nil || a.thisUpdate.After(newest.thisUpdate):
			newest = a
		}
	}
	if newest != nil {
		refusal = nil
		r.locked(func() { status.noteGoodStaple(newest) })
		changed = r.revoked.record(status.subject, newest) || changed
	}
	if changed {
		r.revoked.save()
	}
	return newest, refusal
}

func (r *revocationChecker) readStaple(p *policy, status *signerStatus, der []byte) (*answer, error) {
	key := sha256.Sum256(der)
	r.mu.Lock()
	a := status.parsed
	known := status.parsedFrom == key
	r.mu.Unlock()
	if known && p.stillTrusts(a) {
		return a, nil
	}
	a, err := p.readAnswer(der, status.subject)
	if err != nil {
		return nil, err
	}
	r.locked(func() {
		status.parsed = a
		status.parsedFrom = key
	})
	return a, nil
}

func (r *revocationChecker) locked(change func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	change()
}

package trust

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"time"

	"golang.org/x/crypto/ocsp"

	"apdugate/scenario"
	"apdugate/scenario/certs"
)

const (
	// keepWarm is how long after its last use a signer's answer is still refreshed.
	// It spans a long weekend, so that the first patient after one does not wait.
	keepWarm = 5 * 24 * time.Hour
	// refreshPause spaces out refreshes that fail or bring nothing newer.
	refreshPause = 30 * time.Second
	// awayTimeout is how long a call that has an older answer waits for a responder that was away last time.
	awayTimeout = 500 * time.Millisecond
	// awayPauseFactor times the length of a failed request passes before such a call asks again.
	awayPauseFactor = 10
)

// fetch is one request to a responder, shared by all who wait for it.
type fetch struct {
	policy *policy
	began  time.Time
	done   chan struct{}
	// These are set before done is closed.
	ended time.Time
	err   error
}

// wait is a fetch that a call waits for. The zero value is none.
type wait struct {
	*fetch
	giveUp <-chan time.Time // nil to wait to the end
}

// askIfWorthwhile is for a call with an older answer to fall back on. Only the first
// such call waits in full for a responder that is away. The caller holds the lock.
func (r *revocationChecker) askIfWorthwhile(p *policy, status *signerStatus) wait {
	failed := status.failed
	if failed == nil || failed.policy != p {
		return wait{fetch: r.startFetch(p, status)}
	}
	pause := min(awayPauseFactor*failed.ended.Sub(failed.began), refreshPause, p.OCSPMaxAge)
	if time.Since(failed.ended) < pause {
		return wait{}
	}
	f := r.startFetch(p, status)
	return wait{fetch: f, giveUp: time.After(awayTimeout - time.Since(f.began))}
}

// startFetch asks the responder, unless that is under way. The caller holds the lock.
func (r *revocationChecker) startFetch(p *policy, status *signerStatus) *fetch {
	// A request from before a reload would be judged by the settings of that time.
	if status.inFlight != nil && status.inFlight.policy == p {
		return status.inFlight
	}
	f := &fetch{policy: p, began: time.Now(), done: make(chan struct{})}
	if r.lifetime.Err() != nil {
		f.err = scenario.Errorf(scenario.CodeOCSPUnreachable, "the verifier is closed")
		close(f.done)
		return f
	}
	status.inFlight = f
	r.fetches.Go(func() { r.runFetch(f, status) })
	return f
}

func (r *revocationChecker) runFetch(f *fetch, status *signerStatus) {
	defer close(f.done)
	p := f.policy
	a, err := p.askResponder(r.lifetime, status.subject)
	if err == nil && a.isGood() {
		err = p.checkFreshness(a)
		if err == nil {
			err = r.revoked.checkNotForgotten(a)
		}
	}
	if err == nil && a.denial == nil && r.revoked.record(status.subject, a) {
		r.revoked.save()
	}

	r.mu.Lock()
	f.ended = time.Now()
	f.err = err
	firstFailure := err != nil && status.failed == nil
	if err == nil {
		status.failed = nil
		f.err = r.noteFetched(p, status, a)
	} else {
		status.failed = f
	}
	if status.inFlight == f {
		status.inFlight = nil
	}
	hasOlder := r.scheduleRefresh(p, status, f.err == nil)
	r.mu.Unlock()

	if firstFailure && hasOlder && r.lifetime.Err() == nil {
		r.notify(fmt.Sprintf("an earlier OCSP response has to vouch for %.64q: %s",
			certs.Name(status.cert), scenario.MessageOf(err)))
	}
}

// noteFetched returns nil if the responder's answer admits the signer. The caller holds the lock.
func (r *revocationChecker) noteFetched(p *policy, status *signerStatus, a *answer) error {
	if _, err := r.revoked.check(status.subject); err != nil {
		status.fetched = nil
		return err
	}
	switch {
	case a.status == ocsp.Revoked:
		return unusable("it tells of a hold that has since been lifted")
	case a.denial != nil:
		status.noteDenial(p, a)
		return a.denial
	case a.thisUpdate.Before(status.deniedAt):
		if err := status.checkNotDenied(p, a); err != nil {
			return err
		}
	}
	status.denial = nil
	status.fetched = a
	status.fetchedAt = time.Now()
	status.fetchedURL = p.OCSPURL
	return nil
}

// scheduleRefresh asks again well before the answer at hand expires, and at least once in each OCSPMaxAge,
// so that no call has to wait. It reports whether there is such an answer. The caller holds the lock.
func (r *revocationChecker) scheduleRefresh(p *policy, status *signerStatus, succeeded bool) bool {
	status.stopRefreshing()
	atHand := cmp.Or(status.fetchedInDate(p), status.stapled)
	if atHand == nil || p.checkFreshness(atHand) != nil {
		return false
	}
	if _, err := r.revoked.check(status.subject); err != nil {
		return false
	}
	if r.lifetime.Err() != nil || r.signers[sha256.Sum256(status.cert.Raw)] != status {
		return false
	}
	life := min(p.expiry(atHand).Sub(p.Now()), p.OCSPMaxAge)
	if !succeeded {
		life /= 4
	}
	pause := max(life*3/4, min(refreshPause, p.OCSPMaxAge*3/4))
	credentials := Credentials{Signer: status.cert, Intermediates: status.path}
	status.refresh = time.AfterFunc(pause, func() { r.refresh(status, credentials) })
	return true
}

func (r *revocationChecker) refresh(status *signerStatus, credentials Credentials) {
	p := r.current()
	_, err := p.chainOf(credentials)
	r.mu.Lock()
	defer r.mu.Unlock()
	if err == nil && p.OCSP == OCSPRequire && time.Since(status.lastNeeded) < keepWarm {
		r.startFetch(p, status)
	}
}

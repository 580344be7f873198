package trust

import (
	"slices"
	"time"
)

// signerStatus is what OCSP has said about one signer, short of a revocation. Losing it costs a request.
type signerStatus struct {
	subject
	path       chain // as of the last call
	lastUsed   time.Time
	lastNeeded time.Time // when a call last depended on the responder

	parsed     *answer // the last authentic staple, to spare checking its signature again
	parsedFrom fingerprint
	// stapled is the newest good staple. It serves no envelope that lacks it.
	stapled   *answer
	stapledAt time.Time // when it first came

	fetched    *answer // the last good online answer,
	fetchedAt  time.Time
	fetchedURL string // and the configured responder at the time

	// denial is the newest answer that does not know the certificate. It outranks older good ones.
	denial   *answer
	deniedAt time.Time // its date, but no further ahead than clocks may differ

	inFlight *fetch
	failed   *fetch // the last one, if it brought no word from the responder
	refresh  *time.Timer
}

func (s *signerStatus) noteGoodStaple(a *answer) {
	if s.stapled == nil || a.thisUpdate.After(s.stapled.thisUpdate) {
		s.stapled = a
		s.stapledAt = time.Now()
	}
}

func (s *signerStatus) noteDenial(p *policy, a *answer) {
	date := a.thisUpdate
	if latest := p.Now().Add(clockSkew); date.After(latest) {
		date = latest
	}
	if s.denial == nil || !p.stillTrusts(s.denial) || date.After(s.deniedAt) {
		s.denial = a
		s.deniedAt = date
	}
}

// checkNotDenied refuses a good answer that is no newer than a denial.
func (s *signerStatus) checkNotDenied(p *policy, good *answer) error {
	if s.denial == nil || good.thisUpdate.After(s.deniedAt) || !p.stillTrusts(s.denial) {
		return nil
	}
	return s.denial.denial
}

// isRecent reports whether a good staple spares asking the responder. How long
// it has been around counts too, since our clock may be behind its date.
func (s *signerStatus) isRecent(p *policy, staple *answer) bool {
	return p.Now().Sub(staple.thisUpdate) <= p.OCSPMaxAge && time.Since(s.stapledAt) <= p.OCSPMaxAge
}

// fetchedIsRecent reports whether the responder has said "good" within OCSPMaxAge.
func (s *signerStatus) fetchedIsRecent(p *policy) bool {
	return time.Since(s.fetchedAt) <= p.OCSPMaxAge
}

// fetchedInDate returns the online answer, unless that has ended.
func (s *signerStatus) fetchedInDate(p *policy) *answer {
	a := s.fetched
	if a == nil || s.fetchedURL != p.OCSPURL || !p.stillTrusts(a) || p.checkFreshness(a) != nil {
		return nil
	}
	// The skew is for two clocks. How long we have held an answer is read off one.
	if a.nextUpdate.IsZero() && !s.fetchedIsRecent(p) {
		return nil
	}
	return a
}

func (s *signerStatus) stopRefreshing() {
	if s.refresh != nil {
		s.refresh.Stop()
	}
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
	if a.pinned && !slices.ContainsFunc(p.OCSPResponders, a.responder.Equal) {
		return false
	}
	return chain{a.responder}.checkValidity(p.Now()) == nil && !p.distrusted.has(a.responder)
}

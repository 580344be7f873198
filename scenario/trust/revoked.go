package trust

import (
	"crypto/sha256"
	"encoding/hex"
	"maps"
	"slices"
	"time"

	"apdugate/scenario/certs"
)

// maxRevocations bounds the memory of revocations. Each takes a CA's or a responder's signature.
const maxRevocations = 1024

// revocation is what is kept of an answer that said "revoked".
type revocation struct {
	// Name is for whoever reads the file.
	Name      string    `json:"name"`
	RevokedAt time.Time `json:"revokedAt"`
	// AnsweredAt is the answer's thisUpdate.
	AnsweredAt time.Time `json:"answeredAt"`
	OnHold     bool      `json:"onHold,omitempty"`
	// Lifted marks a hold that a good answer ended at AnsweredAt. It stays, so that the hold cannot be replayed.
	Lifted bool `json:"lifted,omitempty"`
}

func (r revocation) isFinal() bool { return !r.OnHold }

// outranks reports whether r is the later word. At the same second a hold beats its end.
func (r revocation) outranks(old revocation) bool {
	switch {
	case old.isFinal() || r.isFinal():
		return !old.isFinal()
	case r.AnsweredAt.Equal(old.AnsweredAt):
		return old.Lifted && !r.Lifted
	}
	return r.AnsweredAt.After(old.AnsweredAt)
}

// serialKey names a certificate as its CA does: by the CA's key and name, and the serial number.
// A fingerprint would not do, since anyone can re-encode an ECDSA signature and so change it.
type serialKey string

func (s subject) serialKey() serialKey {
	issuerKey := keyIDOf(s.issuer)
	issuer := sha256.Sum256(slices.Concat(issuerKey[:], s.cert.RawIssuer))
	serial := s.cert.SerialNumber.Text(16)
	const longest = 2 * 64 // RFC 5280 allows 20 bytes, but a CA can write any number
	if len(serial) > longest {
		sum := sha256.Sum256([]byte(serial))
		serial = "#" + hex.EncodeToString(sum[:])
	}
	return serialKey(hex.EncodeToString(issuer[:]) + "/" + serial)
}

// revocationList holds the revocations that were seen. It never reads the clock, so a wrong one loses nothing.
type revocationList struct {
	Entries map[serialKey]revocation `json:"revocations"`
	// ForgottenUntil is the date of the newest entry that had to make room. No good answer up to that date
	// counts, so forgetting a revocation never brings its certificate back.
	ForgottenUntil time.Time `json:"forgottenUntil,omitzero"`
}

func (l *revocationList) clone() revocationList {
	return revocationList{Entries: maps.Clone(l.Entries), ForgottenUntil: l.ForgottenUntil}
}

// inForce returns the certificate's revocation or hold.
func (l *revocationList) inForce(key serialKey) (revocation, bool) {
	entry, found := l.Entries[key]
	return entry, found && !entry.Lifted
}

// note takes in an answer that says "revoked".
func (l *revocationList) note(s subject, a *answer) (changed bool) {
	name := []rune(certs.Name(s.cert))
	return l.put(s.serialKey(), revocation{
		Name:       string(name[:min(len(name), 64)]),
		RevokedAt:  storable(a.revokedAt),
		AnsweredAt: storable(a.thisUpdate),
		OnHold:     a.onHold,
	})
}

// storable keeps a time within the years that JSON can write. A zone's offset can take it beyond.
func storable(t time.Time) time.Time {
	last := time.Date(9999, 12, 31, 23, 59, 59, 0, time.UTC)
	switch {
	case t.After(last):
		return last
	case t.Before(time.Time{}):
		return time.Time{}
	}
	return t.UTC()
}

// lift ends a hold that is older than a good answer.
func (l *revocationList) lift(key serialKey, good *answer) (changed bool) {
	entry, found := l.inForce(key)
	if !found || entry.isFinal() {
		return false
	}
	entry.Lifted = true
	entry.AnsweredAt = storable(good.thisUpdate)
	return l.put(key, entry)
}

func (l *revocationList) put(key serialKey, entry revocation) (changed bool) {
	old, found := l.Entries[key]
	if found && !entry.outranks(old) {
		return false
	}
	if !found && len(l.Entries) >= maxRevocations {
		l.forgetOldest()
	}
	if l.Entries == nil {
		l.Entries = map[serialKey]revocation{}
	}
	l.Entries[key] = entry
	return true
}

func (l *revocationList) forgetOldest() {
	forgotten := evict(l.Entries, func(r revocation) time.Time { return r.AnsweredAt })
	if !forgotten.Lifted {
		l.forgetUntil(forgotten.AnsweredAt)
	}
}

func (l *revocationList) forgetUntil(date time.Time) {
	if date.After(l.ForgottenUntil) {
		l.ForgottenUntil = date
	}
}

func (l *revocationList) merge(other revocationList) {
	l.forgetUntil(other.ForgottenUntil)
	for key, entry := range other.Entries {
		l.put(key, entry)
	}
}

// evict removes and returns the oldest entry of a map that is not empty.
func evict[K comparable, V any](entries map[K]V, age func(V) time.Time) V {
	oldest := slices.MinFunc(slices.Collect(maps.Keys(entries)), func(a, b K) int {
		return age(entries[a]).Compare(age(entries[b]))
	})
	entry := entries[oldest]
	delete(entries, oldest)
	return entry
}

package session

import (
	"bytes"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/google/uuid"

	"apdugate/drivers"
	"apdugate/scenario"
)

// maxLate bounds the owners of one card who are still to be told 4287.
// Only a verified opener adds one.
const maxLate = 64

// maxHold is how far past its deadline a session lasts for a call that is still
// being verified. It is longer than one wait for an OCSP responder.
const maxHold = 15 * time.Second

// lock is a live session. A card has at most one.
type lock struct {
	id      uuid.UUID
	caller  Caller
	profile *profile
	// protected is set under PACE.
	protected bool
	releasing atomic.Bool

	conn     drivers.Conn
	next     int // the counter that the next scenario must have
	deadline time.Time
	timer    *time.Timer
	timedOut EventKind
}

// isNamed reports whether a call continues this session: same profile, same
// caller, and its id as 16 bytes or as text.
func (l *lock) isNamed(call *Call, given []byte) bool {
	if call.profile() != l.profile || !l.isHeldBy(call) {
		return false
	}
	text := l.id.String()
	return bytes.Equal(given, l.id[:]) ||
		strings.EqualFold(string(given), text) ||
		strings.EqualFold(string(given), strings.ReplaceAll(text, "-", ""))
}

// IDIn returns the session id that a scenario gives as bytes or as text, in its usual form, or "".
func IDIn(given []byte) string {
	id, err := uuid.FromBytes(given)
	if err != nil {
		id, err = uuid.ParseBytes(given)
	}
	if err != nil {
		return ""
	}
	return id.String()
}

func (l *lock) isHeldBy(call *Call) bool {
	if call.goesByID() {
		return call.Caller.Client == l.caller.Client
	}
	return call.Caller.Owner == l.caller.Owner
}

func (l *lock) cameInTime(call *Call) bool {
	return l.isHeldBy(call) && l.checkSeal(call) == nil && call.arrived.Before(l.deadline)
}

// checkSeal keeps the broker, which can send a plain call in anyone's name, out of a sealed session.
func (l *lock) checkSeal(call *Call) error {
	if l.caller.Sealed && !call.Caller.Sealed {
		return scenario.Errorf(scenario.CodeNotSealed, "the card session was opened sealed, and takes no plain call")
	}
	return nil
}

// publicID is the id as far as the broker may learn it.
func (l *lock) publicID() string {
	if l.caller.Sealed {
		return ""
	}
	return l.id.String()
}

// startSession replaces any session with a new one, on a freshly reset card.
func (c *card) startSession(call *Call) error {
	if err := c.countSession(call.Caller.Client); err != nil {
		return err
	}
	c.endSession()
	if err := c.confirmIdentity(); err != nil {
		c.uncountSession()
		return err
	}
	protected := c.identity.needsPACE && call.CAN != "" // only a technician gets this far without one
	conn, err := c.connect()
	c.noteReach(err)
	if err != nil {
		err = c.failure("reserving the card", err)
	} else if protected {
		conn, err = c.protect(conn, call.CAN)
	}
	if err != nil {
		c.uncountSession()
		return err
	}
	c.setLock(&lock{id: uuid.New(), caller: call.Caller, profile: call.profile(), conn: conn, protected: protected})
	return nil
}

// endSession resets the card and frees it.
func (c *card) endSession() {
	if c.lock == nil {
		return
	}
	if c.lock.timer != nil {
		c.lock.timer.Stop()
	}
	c.disconnect(c.lock.conn)
	c.setLock(nil)
	c.uncountSession()
}

func (c *card) setLock(l *lock) {
	c.publish(Event{Kind: Changed}, func() {
		if c.lock != nil && c.lock.releasing.Load() {
			c.released = c.lock
			c.releaseAnswered = false
		}
		c.lock = l
		c.view.Locked = l != nil
		c.view.Lock = LockView{}
		if l != nil {
			c.view.Lock = l.view(time.Time{})
		}
	})
}

func (c *card) startTimer(span time.Duration, timedOut EventKind) {
	if c.lock.timer != nil {
		c.lock.timer.Stop()
	}
	c.lock.deadline = time.Now().Add(span)
	c.lock.timedOut = timedOut
	c.lock.timer = time.AfterFunc(span, c.poke)
	c.showLock(c.lock.deadline)
}

// expireIfDue is A_25860. A call counts from its arrival, so one that the owner
// sent in time holds the timer off until it has been accepted or refused.
func (c *card) expireIfDue() {
	l := c.lock
	if l == nil || time.Now().Before(l.deadline) {
		return
	}
	hold := time.Until(l.deadline.Add(maxHold))
	if hold > 0 && c.queue.holds(l.caller.Client, l.cameInTime) {
		l.timer.Reset(hold)
		return
	}
	c.endSession()
	if l.profile.tellsLateCaller {
		c.late = append(c.late, l.caller)
		c.late = slices.Delete(c.late, 0, max(len(c.late)-maxLate, 0))
	}
	c.publish(Event{Kind: l.timedOut, SessionID: l.publicID()}, nil)
}

package pcsc

import "time"

const (
	// blipStartsWithin is how soon after a power cut its blip shows. pcscd looks at some readers every 400 ms.
	blipStartsWithin = time.Second
	// blipLastsUpTo is how long the card may then be away.
	blipLastsUpTo = 1500 * time.Millisecond
	// idleCutWithin covers pcscd's own power cut, 5 s after it has found a card that nobody uses.
	idleCutWithin = 7 * time.Second
)

// blips tells a card's removal from a blip: a contactless reader finds cards by
// radio, so it may report one that has lost its power as gone and then as new.
//
// A blip follows a power cut at once, is short, and ends with the same ATR. A very
// quick swap looks the same. So a card with contacts gets the benefit of the doubt
// only while it is being reset, or if its reader has also blipped at the cut before.
//
// The slot's mutex guards it.
type blips struct {
	// until ends the time in which a removal may stem from a power cut.
	until time.Time
	// resetting is set while a connection waits for its reset, and sends no command.
	resetting bool
	// unanswered is set from a power cut of ours until a removal follows it.
	unanswered bool
	// habitual is set while the reader's last power cut is known to have had a blip.
	habitual bool
	// resetTried and endTried are set once it is known what the reader does at that kind of cut.
	resetTried, endTried bool
	absence              *absence
}

// absence is a removal that may turn out to be a blip.
type absence struct {
	card  *card
	since time.Time
	// excused is set if the insertion goes on in that case.
	excused bool
}

// cutPower is called around each of our power cuts.
func (b *blips) cutPower() {
	b.forgetIfQuiet()
	b.until = time.Now().Add(blipStartsWithin)
	b.unanswered = true
}

func (b *blips) beginReset() {
	b.cutPower()
	b.resetting = true
}

func (b *blips) endReset(c *card) {
	b.until = time.Now().Add(blipStartsWithin)
	b.resetting = false
	b.resetTried = b.resetTried || c.isContactless()
	b.unanswered = false // some readers blip only when the power stays off
}

func (b *blips) forgetIfQuiet() {
	if b.unanswered && !b.mayStart() {
		b.unanswered = false
		b.habitual = false
		b.endTried = b.resetTried
	}
}

// isDue reports whether the last power cut's blip is worth waiting for.
func (b *blips) isDue(c *card) bool {
	tried := b.endTried
	if b.resetting {
		tried = b.resetTried
	}
	return b.unanswered && b.mayStart() && (b.habitual || c.isContactless() && !tried)
}

func (b *blips) mayStart() bool { return b.resetting || time.Now().Before(b.until) }

// awaits reports whether the card is away and still expected back.
func (b *blips) awaits(c *card) bool {
	return b.absence != nil && b.absence.card == c && b.absence.excused
}

// stays reports whether an insertion outlasts this state of its reader.
func (b *blips) stays(c *card, state readerState) bool {
	if !b.awaits(c) {
		if state.flags.holdsCard() && state.flags.movements() == c.movements {
			return true
		}
		b.noteRemoval(c)
	}
	return b.awaits(c) && !b.absence.isRemoval(state)
}

func (b *blips) noteRemoval(c *card) {
	b.forgetIfQuiet()
	b.unanswered = false
	b.absence = nil
	if b.mayStart() {
		b.absence = &absence{card: c, since: time.Now(), excused: b.resetting || b.habitual || c.isContactless()}
	} else {
		b.habitual = false
	}
}

// learn closes an absence once it is clear what it was.
func (b *blips) learn(state readerState) {
	switch a := b.absence; {
	case a == nil:
	case a.isRemoval(state):
		b.absence = nil
		b.habitual = false
	case state.flags.holdsCard() && len(state.atr) > 0:
		b.absence = nil
		b.habitual = true
		if a.excused {
			a.card.movements = state.flags.movements()
			b.until = time.Now().Add(idleCutWithin)
		}
	}
}

// isRemoval reports whether this can no longer be a blip.
func (a *absence) isRemoval(state readerState) bool {
	const outAndIn = 2
	isOther := state.flags.holdsCard() && len(state.atr) > 0 && !a.card.hasHadATR(state.atr)
	return isOther || state.flags&(stateUnknown|stateUnavailable) != 0 ||
		state.flags.movements()-a.card.movements > outAndIn || time.Since(a.since) > blipLastsUpTo
}

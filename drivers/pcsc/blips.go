package pcsc

import "time"

const (
	// blipStartsWithin is how soon after a power cut its blip shows. pcscd looks at some readers only every 400 ms.
	blipStartsWithin = 1500 * time.Millisecond
	// A card may be away for blipMargin longer than at its reader's recent blips, and never past longestBlip.
	blipMargin  = 1500 * time.Millisecond
	longestBlip = 5 * time.Second
	// idleCutAfter is when pcscd cuts the power of a card that it has found and nobody uses.
	// On a reader that it has to poll, it does so at its next look. We hear of that card a little late.
	idleCutAfter = 5 * time.Second
	idleCutSlack = 500 * time.Millisecond
)

// blips tells a card's removal from a blip: a contactless reader finds cards by
// radio, so it may report one that has lost its power as gone and then as new.
//
// A blip follows a power cut at once, is short, and ends with the same ATR. A quick
// swap looks the same. So a removal is excused only if the reader has also blipped
// at the cut before, or at a contactless reader's first cuts.
// The card counts it, so that the gateway can look at it again before the next session.
//
// The slot's mutex guards it.
type blips struct {
	// cut is our last power cut, and returned the end of the last excused blip since.
	cut, returned time.Time
	// resetting is set while a connection waits for its reset, and sends no command.
	resetting bool
	// unanswered is set from a power cut of ours until a removal follows it.
	unanswered bool
	// What the reader does at a reset, and when the power stays off.
	atReset, atEnd habit
	lasted         time.Duration
	absence        *absence
}

type habit int

const (
	untried habit = iota
	keepsCard
	losesCard
)

// absence is a removal that may turn out to be a blip.
type absence struct {
	card    *card
	since   time.Time
	inReset bool
	// excusedFor is how long the insertion outlasts it.
	excusedFor time.Duration
}

// cutPower is called at each of our power cuts.
func (b *blips) cutPower(c *card) {
	b.learnFromQuiet(c)
	b.cut = time.Now()
	b.returned = time.Time{}
	b.unanswered = true
}

func (b *blips) beginReset(c *card) {
	b.cutPower(c)
	b.resetting = true
}

func (b *blips) endReset(c *card) {
	if b.unanswered && b.expects(c) {
		b.atReset = keepsCard
	}
	b.returned = time.Time{} // a card in use keeps its power
	b.resetting = false
	b.unanswered = false
}

// learnFromQuiet notes a connection's end that no removal has followed.
func (b *blips) learnFromQuiet(c *card) {
	if b.unanswered && !b.mayStart() {
		b.unanswered = false
		if b.expects(c) {
			b.atEnd = keepsCard
		}
	}
}

// expects reports whether the kind of power cut that is under way may have a blip, by what is known of the reader.
func (b *blips) expects(c *card) bool {
	if b.resetting {
		return b.atReset == losesCard || b.atReset == untried && (c.isContactless() || b.atEnd == losesCard)
	}
	return b.atEnd == losesCard || b.atEnd == untried && (c.isContactless() || b.atReset == losesCard)
}

// mayStart reports whether a power cut, ours or pcscd's, has just happened.
func (b *blips) mayStart() bool {
	idle := time.Since(b.returned)
	afterIdleCut := idle < blipStartsWithin || idle >= idleCutAfter-idleCutSlack && idle < idleCutAfter+blipStartsWithin
	return b.resetting || time.Since(b.cut) < blipStartsWithin || afterIdleCut
}

// isDue reports whether the last power cut's blip is worth waiting for.
func (b *blips) isDue(c *card) bool {
	return b.unanswered && time.Since(b.cut) < blipStartsWithin && b.expects(c)
}

// awaits reports whether the card is away and still expected back.
func (b *blips) awaits(c *card) bool {
	return b.absence != nil && b.absence.card == c && time.Since(b.absence.since) < b.absence.excusedFor
}

// stays reports whether an insertion outlasts this state of its reader.
func (b *blips) stays(c *card, state readerState) bool {
	if b.absence == nil || b.absence.card != c {
		if state.flags.holdsCard() && state.flags.movements() == c.movements {
			return true
		}
		b.noteRemoval(c)
	}
	return b.awaits(c) && !b.absence.isRemoval(state)
}

func (b *blips) noteRemoval(c *card) {
	b.learnFromQuiet(c)
	b.unanswered = false
	b.absence = nil
	if !b.mayStart() {
		return
	}
	b.absence = &absence{card: c, since: time.Now(), inReset: b.resetting}
	if !b.expects(c) {
		return
	}
	c.interruptions++
	b.absence.excusedFor = b.lasted + blipMargin
	if b.resetting {
		b.absence.excusedFor = longestBlip
	}
}

// learn closes an absence once it is clear what it was.
func (b *blips) learn(state readerState) {
	a := b.absence
	switch {
	case a == nil:
	case a.isRemoval(state):
		b.absence = nil
	case state.flags.holdsCard() && len(state.atr) > 0:
		b.absence = nil
		b.lasted = max(time.Since(a.since), b.lasted*9/10)
		b.noteBlip(a.inReset)
		if !a.card.removed {
			a.card.movements = state.flags.movements()
			b.returned = time.Now()
		}
	}
}

// noteBlip has the other kind of cut tried anew, since this blip may have been its late one.
func (b *blips) noteBlip(inReset bool) {
	this := &b.atEnd
	other := &b.atReset
	if inReset {
		this, other = other, this
	}
	if *this != losesCard && *other == keepsCard {
		*other = untried
	}
	*this = losesCard
}

// isRemoval reports whether this can no longer be a blip. The count of movements says nothing:
// pcscd may cut the power again as soon as the card is back.
func (a *absence) isRemoval(state readerState) bool {
	isOther := state.flags.holdsCard() && len(state.atr) > 0 && !a.card.hasHadATR(state.atr)
	return isOther || state.flags&(stateUnknown|stateUnavailable) != 0 || time.Since(a.since) >= longestBlip
}

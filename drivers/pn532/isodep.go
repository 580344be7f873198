package pn532

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"apdugate/drivers"
	"apdugate/drivers/internal/sleep"
)

// This file is the reader's side of ISO/IEC 14443-4 §7.5, through InCommunicateThru.
//
// The chip carries a command that fits InDataExchange. It cannot be given a longer one in
// pieces: the MI bit is only for NFC-DEP, and a chip that ignores it has each piece run as
// a command. So the host chains that itself. Whether the chip's block number follows ours
// is not documented, so the host then sends all blocks until the next activation.

const (
	// maxRecoveries bounds the errors that one block rides out.
	maxRecoveries = 3
	// maxExtensions and maxEmptyPieces bound a card that keeps talking and says nothing.
	maxExtensions  = 1 << 16
	maxEmptyPieces = 8
)

var (
	errProtocol = errors.New("the card breaks the block protocol of ISO/IEC 14443-4")
	errEndless  = errors.New("the card's answer does not end")
)

// sendFrame returns what the card sends within wait. The chip only adds and checks the CRC.
func (r *radio) sendFrame(ctx context.Context, frame []byte, wait time.Duration) ([]byte, error) {
	if err := r.setTimeout(ctx, wait); err != nil {
		return nil, err
	}
	if err := r.chip.getInStep(ctx); err != nil {
		return nil, err
	}
	command := append([]byte{inCommunicateThru}, frame...)
	reply, err := r.chip.call(ctx, command, maxFrameSize, r.timeout+chipPatience)
	if err != nil {
		return nil, err
	}
	if err := statusOf(reply); err != nil {
		return nil, err
	}
	return reply[1:], nil
}

// sendNAK changes nothing in the card. It returns nil if that is silent; an error is the chip's.
func (r *radio) sendNAK(ctx context.Context, l *link, cid, number byte) (answer *block, err error) {
	sleep.For(ctx, time.Until(l.readyAt))
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	for range tries {
		var frame []byte
		// It takes a card no work, and a long wait would hide a removal for seconds.
		frame, err = r.sendFrame(ctx, block{kind: nakBlock, number: number}.encode(cid), min(l.wait(1), usualTimeout))
		if err == nil {
			return new(decodeBlock(frame, cid)), nil
		}
		if _, onRadio := errors.AsType[radioError](err); onRadio {
			return nil, nil
		}
	}
	return nil, err
}

// isPresent sends R(NAK), as libnfc and nfcpy do. The chip's own test, Diagnose 06,
// fails with type B and with some cards of type A.
//
// With our block number, a card answers R(ACK) (rule 12). With the other it repeats its last block
// (rule 11), or may be silent. So that one is tried only where the chip has lost us the count,
// or where it is 0: libnfc sends no other, so a card may get by with answering only that.
func (r *radio) isPresent(ctx context.Context, l *link) (bool, error) {
	numbers := []byte{0, 0, 0}
	if l.unsure || l.number != 0 {
		numbers = []byte{l.number, l.number ^ 1, l.number, l.number ^ 1}
	}
	for _, number := range numbers {
		for _, cid := range l.cids {
			answer, err := r.sendNAK(ctx, l, cid, number)
			if err != nil {
				return false, err
			}
			if answer == nil {
				continue
			}
			l.cids = []byte{cid}
			if l.unsure && answer.isNumbered() {
				l.number = answer.number ^ 1
				l.unsure = false
			}
			return true, nil
		}
	}
	return false, nil
}

// takeOver gets ready for the first block of ours. Recovery and the block number rest
// on the card's answers to R(NAK), so it finds out whether those can be believed.
func (r *radio) takeOver(ctx context.Context, t *target) (err error) {
	l := &t.link
	if t.answersProbes() {
		l.recovers, err = r.followsRule12(ctx, l)
	}
	if err == nil && l.recovers && l.chipSent {
		l.recovers, err = r.countsBlocks(ctx, l)
	}
	if err == nil && !l.recovers && (l.chipSent || len(l.cids) > 1) {
		err = r.learnNumber(ctx, l)
	}
	l.hostSends = err == nil
	return err
}

func (r *radio) followsRule12(ctx context.Context, l *link) (bool, error) {
	if l.unsure || len(l.cids) > 1 {
		if _, err := r.isPresent(ctx, l); err != nil {
			return false, err
		}
	}
	for range tries {
		answer, err := r.sendNAK(ctx, l, l.cids[0], l.number)
		if err != nil || answer != nil {
			return err == nil && !l.unsure && answer.is(ackBlock, l.number^1), err
		}
	}
	return false, nil
}

// countsBlocks sends R(NAK) with the card's own number, and wants the last block again (rule 11).
// Only that proves a count: a card that says "missed" to either number, or to one and nothing
// to the other, may well have run the block. So an activation's first block is never sent again.
func (r *radio) countsBlocks(ctx context.Context, l *link) (bool, error) {
	for range 2 {
		answer, err := r.sendNAK(ctx, l, l.cids[0], l.number^1)
		if err != nil || answer != nil && answer.isNumbered() {
			return err == nil && answer.number != l.number, err
		}
	}
	return false, nil
}

// learnNumber starts the chain with an empty piece, which may be taken, dropped or repeated without harm.
// Its answer shows the card's block number and CID.
func (r *radio) learnNumber(ctx context.Context, l *link) (err error) {
	l.unsure = true
	for _, cid := range l.cids {
		l.cids = []byte{cid}
		for range 2 {
			var answer block
			answer, err = r.exchangeBlock(ctx, l, chainedPiece, nil)
			if answer.isInformation() {
				return errProtocol
			}
			if !errors.Is(err, silence) {
				return err
			}
			l.number ^= 1
		}
	}
	return err
}

// exchangeBlocks sends a command as a chain, and joins the answer. After an error
// the card may hold part of a chain, and has to be reset.
func (r *radio) exchangeBlocks(ctx context.Context, t *target, command []byte) ([]byte, error) {
	l := &t.link
	sleep.For(ctx, time.Until(l.readyAt))
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	if !l.hostSends {
		if err := r.takeOver(ctx, t); err != nil {
			return nil, err
		}
	}
	// A card runs nothing before it has the last piece.
	for size := l.pieceSize(); len(command) > size; command = command[size:] {
		answer, err := r.exchangeBlock(ctx, l, chainedPiece, command[:size])
		if answer.isInformation() {
			return nil, fmt.Errorf("the card answered the first part of a command: %w", drivers.ErrInDoubt)
		}
		if err != nil {
			return nil, err
		}
	}
	response, err := r.finishChain(ctx, l, command)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", err, drivers.ErrInDoubt)
	}
	return response, nil
}

func (r *radio) finishChain(ctx context.Context, l *link, piece []byte) (response []byte, err error) {
	kind := lastPiece
	emptyPieces := 0
	for len(response) <= maxResponse && emptyPieces <= maxEmptyPieces {
		answer, err := r.exchangeBlock(ctx, l, kind, piece)
		if err != nil {
			return nil, err
		}
		if !answer.isInformation() {
			return nil, errProtocol
		}
		response = append(response, answer.data...)
		if answer.kind == lastPiece && len(response) <= maxResponse {
			return response, nil
		}
		if len(answer.data) == 0 {
			emptyPieces++
		}
		kind = ackBlock // rule 2
		piece = nil
	}
	return nil, errEndless
}

// exchangeBlock sends an I-block or an R(ACK), and returns the I-block or R(ACK) that answers it.
func (r *radio) exchangeBlock(ctx context.Context, l *link, kind blockKind, data []byte) (block, error) {
	ours := block{kind, l.number, data}
	recovery := block{kind: nakBlock, number: l.number} // rule 4
	if kind == ackBlock {
		recovery = ours // rule 5
	}
	next := ours
	wait := l.wait(1)
	var failures, resends, extensions int
	for began := time.Now(); time.Since(began) < cardPatience && extensions <= maxExtensions; {
		due := time.Now().Add(wait)
		frame, err := r.sendFrame(ctx, next.encode(l.cids[0]), wait)
		answer := decodeBlock(frame, l.cids[0])
		switch {
		case answer.kind == wtxBlock: // rule 3
			next = answer
			wait = l.wait(answer.data[0])
			failures = 0
			extensions++
		case answer.isNumbered() && (answer.number == l.number || l.unsure): // rules B and 7
			l.number = answer.number ^ 1
			l.unsure = false
			return answer, nil
		case answer.isInformation():
			return answer, errProtocol
		case !l.recovers, failures == maxRecoveries, ctx.Err() != nil:
			return block{}, cmp.Or(ctx.Err(), err, errProtocol)
		case answer.kind == ackBlock && next.kind == nakBlock: // rule 6
			// A card that has asked for time has the block, whatever it says now.
			if resends == maxRecoveries || extensions > 0 {
				return block{}, errProtocol
			}
			if counts, err := r.countsBlocks(ctx, l); !counts {
				return block{}, cmp.Or(err, errProtocol)
			}
			next = ours
			wait = l.wait(1)
			failures = 0
			resends++
		default:
			// The chip's longest wait is shorter than a card's, which may still have time left.
			next = recovery
			wait = max(l.wait(1), time.Until(due))
			failures++
		}
	}
	return block{}, errEndless
}

package pn532

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"apdugate/drivers"
	"apdugate/scenario/apdu"
)

const (
	// ISO/IEC 14443-3 asks for just over 5 ms of each. Cards with large capacitors need more.
	fieldOffTime = 30 * time.Millisecond
	powerUpTime  = 10 * time.Millisecond

	// cardPatience is a last bound. The caller's deadline is the one that counts.
	cardPatience = 10 * time.Minute

	// probePatience allows for the chip's own retries when a card has gone.
	probePatience = 1500 * time.Millisecond

	theTarget = 0x01
	moreData  = 0x40 // in the target's number, and in a status byte
	errorBits = 0x3F
	// maxUnchained fits one frame. Longer commands go in the pieces that Linux's pn533 driver uses.
	maxUnchained = 262
	chainedPiece = 240
	maxResponse  = apdu.MaxExtended + 2
)

// polls holds InListPassiveTarget's arguments for each type of card.
var polls = []struct {
	technology drivers.Technology
	command    []byte
}{
	{drivers.TypeA, []byte{inListPassiveTarget, 1, 0x00}},
	{drivers.TypeB, []byte{inListPassiveTarget, 1, 0x03, 0x00}},                         // any application family
	{drivers.TypeF, []byte{inListPassiveTarget, 1, 0x01, 0x00, 0xFF, 0xFF, 0x00, 0x00}}, // any system code
}

// radio is a chip that is set up as a reader.
type radio struct {
	chip     chip
	firmware string
	offSince time.Time // zero while the field may be on
	// probeBlock is the block number that the next R(NAK) carries.
	probeBlock byte
}

func openRadio(ctx context.Context, config Config) (*radio, error) {
	bus, err := openBus(config)
	if err != nil {
		return nil, config.describe(err)
	}
	r := &radio{chip: chip{bus: bus}}
	if err := r.setUp(ctx); err != nil {
		bus.Close()
		return nil, config.describe(config.explainSilence(err))
	}
	return r, nil
}

// wake gets the chip out of its low-battery mode, where it takes no other command.
// It may instead be awake, and still hold an earlier process's command or reply.
func (r *radio) wake(ctx context.Context) (err error) {
	const normalMode, driveIRQ = 0x01, 0x01
	for range tries {
		r.chip.abort()
		r.chip.bus.wake()
		if _, err = r.chip.call(ctx, []byte{samConfiguration, normalMode, 0x00, driveIRQ}, smallReply, chipPatience); err == nil {
			break
		}
	}
	r.chip.inStep = false
	return err
}

func (r *radio) setUp(ctx context.Context) error {
	if err := r.wake(ctx); err != nil {
		return err
	}
	version, err := r.chip.ask(ctx, getFirmwareVersion)
	if err != nil {
		return err
	}
	if len(version) != 4 || version[0] != 0x32 {
		return fmt.Errorf("the chip is no PN532: its version is % X", version)
	}
	r.firmware = fmt.Sprintf("%d.%d", version[1], version[2])
	for _, command := range [][]byte{
		{setParameters, 0x14},                     // the chip sends RATS and does ISO-DEP
		{rfConfiguration, 0x02, 0x00, 0x0B, 0x0C}, // a presence check waits 205 ms
		{rfConfiguration, 0x05, 0x01, 0x00, 0x01}, // a poll tries twice, and not for ever
	} {
		if _, err := r.chip.ask(ctx, command...); err != nil {
			return err
		}
	}
	return r.switchOff(ctx)
}

// close leaves the chip awake: some boards never come back from PowerDown.
func (r *radio) close() {
	ctx, cancel := context.WithTimeout(context.Background(), chipPatience)
	defer cancel()
	_ = r.switchOff(ctx) // the chip may be gone
	r.chip.bus.Close()
}

func (r *radio) switchOff(ctx context.Context) error {
	_, err := r.chip.ask(ctx, rfConfiguration, 0x01, 0x00)
	if err == nil && r.offSince.IsZero() {
		r.offSince = time.Now()
	}
	return err
}

// switchOn gives any card a fresh start, since one that is already active does not answer a poll.
func (r *radio) switchOn(ctx context.Context) error {
	if r.offSince.IsZero() {
		if err := r.switchOff(ctx); err != nil {
			return err
		}
	}
	time.Sleep(fieldOffTime - time.Since(r.offSince))
	r.offSince = time.Time{}
	_, err := r.chip.ask(ctx, rfConfiguration, 0x01, 0x01)
	time.Sleep(powerUpTime)
	return err
}

// find activates a card. Without one it returns nil and leaves the field off.
func (r *radio) find(ctx context.Context, types drivers.Technology) (*target, error) {
	if types == 0 {
		return nil, r.switchOff(ctx) // which also shows that the chip is still there
	}
	if err := r.switchOn(ctx); err != nil {
		return nil, err
	}
	for _, poll := range polls {
		if poll.technology&types == 0 {
			continue
		}
		reply, err := r.chip.ask(ctx, poll.command...)
		if err != nil {
			return nil, err
		}
		// A card that describes itself wrongly is as good as none.
		if found, _ := parseTarget(poll.technology, reply); found != nil {
			return found, nil
		}
	}
	return nil, r.switchOff(ctx)
}

// findAgain is find for a card that was just there.
func (r *radio) findAgain(ctx context.Context, technology drivers.Technology) (found *target, err error) {
	for try := 0; try < 2 && found == nil && err == nil; try++ {
		found, err = r.find(ctx, technology)
	}
	return found, err
}

// isPresent sends an R(NAK) block, which a card answers without changing its
// state (ISO/IEC 14443-4 §7.5.6). The chip's own test for that fails with some
// type A cards. On type B we need it, since only the chip knows the card's CID.
func (r *radio) isPresent(ctx context.Context, t *target) (bool, error) {
	probe := []byte{inCommunicateThru, 0xB2 | r.probeBlock}
	if t.technology == drivers.TypeB {
		probe = []byte{diagnose, 0x06}
	}
	for range 2 {
		reply, err := r.chip.askFor(ctx, probe, maxFrameSize, probePatience)
		if len(reply) > 2 { // the card's own number makes it repeat its last answer, which need not be aired again
			r.probeBlock ^= 1
		}
		if err != nil || statusOf(reply) == nil {
			return err == nil, err
		}
	}
	return false, nil
}

// exchange sends an APDU and returns the answer, both in as many pieces as they need.
func (r *radio) exchange(ctx context.Context, command []byte) ([]byte, error) {
	if err := cmp.Or(ctx.Err(), r.chip.getInStep(ctx)); err != nil {
		return nil, err
	}
	// A card runs nothing before it has the last piece.
	for ; len(command) > maxUnchained; command = command[chainedPiece:] {
		if _, err := r.exchangePiece(ctx, theTarget|moreData, command[:chainedPiece]); err != nil {
			return nil, err
		}
	}
	var response []byte
	for ; ; command = nil {
		reply, err := r.exchangePiece(ctx, theTarget, command)
		if err != nil {
			return nil, fmt.Errorf("%w: %w", err, drivers.ErrInDoubt)
		}
		response = append(response, reply[1:]...)
		switch more := reply[0]&moreData != 0; {
		case len(response) > maxResponse, more && len(reply) == 1:
			return nil, fmt.Errorf("the card's answer does not end: %w", drivers.ErrInDoubt)
		case !more:
			return response, nil
		}
	}
}

func (r *radio) exchangePiece(ctx context.Context, target byte, piece []byte) ([]byte, error) {
	reply, err := r.chip.call(ctx, append([]byte{inDataExchange, target}, piece...), maxFrameSize, cardPatience)
	if err != nil {
		return nil, err
	}
	return reply, statusOf(reply)
}

// radioError is the chip's code for what went wrong between it and the card.
type radioError byte

const silence radioError = 0x01

func statusOf(reply []byte) error {
	switch {
	case len(reply) == 0:
		return errors.New("the chip's reply has no status")
	case reply[0]&errorBits != 0:
		return radioError(reply[0] & errorBits)
	}
	return nil
}

func (e radioError) Error() string {
	meaning := "the exchange with the card failed"
	switch e {
	case silence, 0x2B:
		meaning = "the card stopped answering"
	case 0x02, 0x03, 0x04, 0x05, 0x0B:
		meaning = "the radio link is disturbed"
	case 0x06:
		meaning = "several cards are in the field"
	case 0x0D, 0x2D:
		meaning = "the antenna is overheated or draws too much current"
	}
	return fmt.Sprintf("%s (PN532 status 0x%02X)", meaning, byte(e))
}

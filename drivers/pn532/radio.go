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
	// drainTime follows a session, whose keys and PINs have to be gone.
	drainTime = 100 * time.Millisecond
	// longDrainTime is for a card that answers no poll, as one does that has stayed active.
	longDrainTime = 300 * time.Millisecond

	// cardPatience is a last bound. The caller's deadline is the one that counts.
	cardPatience = 10 * time.Minute

	// The chip waits for a card 100 µs times a power of two.
	shortestTimeout = 102400 * time.Microsecond
	usualTimeout    = 2 * shortestTimeout
	longestTimeout  = 32 * shortestTimeout

	theTarget = 0x01
	moreData  = 0x40 // in a status byte
	errorBits = 0x3F
	// maxUnchained fits InDataExchange.
	maxUnchained = 262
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
	// timeout is how long the chip waits for a card, or zero if that is not known.
	timeout time.Duration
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
	const (
		normalMode = 0x01
		driveIRQ   = 0x01
	)
	for range tries {
		r.chip.abort()
		r.chip.bus.wake()
		_, err = r.chip.call(ctx, []byte{samConfiguration, normalMode, 0x00, driveIRQ}, smallReply, chipPatience)
		if err == nil {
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
		{rfConfiguration, 0x04, 0x00},             // it repeats no frame, or a card would take a block twice
		{rfConfiguration, 0x05, 0x01, 0x00, 0x01}, // a poll tries twice, and not for ever
	} {
		if _, err := r.chip.ask(ctx, command...); err != nil {
			return err
		}
	}
	return r.switchOff(ctx)
}

// setTimeout has the chip wait for a card at least so long, or as long as it can.
func (r *radio) setTimeout(ctx context.Context, wait time.Duration) error {
	code := byte(0x0B)
	timeout := shortestTimeout
	for timeout < min(wait, longestTimeout) {
		code++
		timeout *= 2
	}
	if timeout == r.timeout {
		return nil
	}
	r.timeout = 0
	_, err := r.chip.ask(ctx, rfConfiguration, 0x02, 0x00, 0x0B, code)
	if err == nil {
		r.timeout = timeout
	}
	return err
}

// ping shows that the chip is there, and leaves the field alone.
func (r *radio) ping(ctx context.Context) error {
	_, err := r.chip.ask(ctx, getFirmwareVersion)
	return err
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
func (r *radio) switchOn(ctx context.Context, offTime time.Duration) error {
	if r.offSince.IsZero() {
		if err := r.switchOff(ctx); err != nil {
			return err
		}
	}
	if err := r.setTimeout(ctx, usualTimeout); err != nil {
		return err
	}
	time.Sleep(offTime - time.Since(r.offSince))
	r.offSince = time.Time{}
	_, err := r.chip.ask(ctx, rfConfiguration, 0x01, 0x01)
	time.Sleep(powerUpTime)
	return err
}

// find activates a card once the field has been off for so long. Without one it returns nil and leaves the field off.
func (r *radio) find(ctx context.Context, types drivers.Technology, offTime time.Duration) (*target, error) {
	if types == 0 {
		return nil, r.switchOff(ctx) // which also shows that the chip is still there
	}
	if err := r.switchOn(ctx, offTime); err != nil {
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
func (r *radio) findAgain(ctx context.Context, t *target) (*target, error) {
	offTime := fieldOffTime
	if t.used {
		offTime = drainTime
	}
	found, err := r.find(ctx, t.technology, offTime)
	if found != nil || err != nil {
		return found, err
	}
	return r.find(ctx, t.technology, longDrainTime)
}

// discover is find for a new card. It also learns whether that answers a presence check.
func (r *radio) discover(ctx context.Context, types drivers.Technology) (*target, error) {
	found, err := r.find(ctx, types, fieldOffTime)
	// Silence counts only the second time, since a card at the field's edge comes and goes.
	for range 2 {
		if err != nil || found == nil || !found.takesAPDUs {
			return found, err
		}
		var present bool
		present, err = r.isPresent(ctx, &found.link)
		if err != nil {
			return nil, err
		}
		if present {
			return found, nil
		}
		found, err = r.findAgain(ctx, found)
	}
	if found != nil {
		found.ignoresNAK = true
	}
	return found, err
}

// exchange sends an APDU, or a frame of type F, and returns the answer.
func (r *radio) exchange(ctx context.Context, t *target, command []byte) ([]byte, error) {
	ended := ctx.Err()
	stepErr := r.chip.getInStep(ctx)
	if err := cmp.Or(ended, stepErr); err != nil {
		return nil, err
	}
	t.used = true
	if t.takesAPDUs && (t.link.hostSends || len(command) > maxUnchained) {
		return r.exchangeBlocks(ctx, t, command)
	}
	t.link.number ^= 1 // right unless there is a chain
	t.link.chipSent = true
	t.link.unsure = true
	return r.exchangeByChip(ctx, command)
}

// exchangeByChip leaves the blocks to the chip, and fetches the answer in as many pieces as it needs.
func (r *radio) exchangeByChip(ctx context.Context, command []byte) ([]byte, error) {
	var response []byte
	for ; ; command = nil {
		reply, err := r.exchangePiece(ctx, command)
		if err != nil {
			return nil, fmt.Errorf("%w: %w", err, drivers.ErrInDoubt)
		}
		response = append(response, reply[1:]...)
		switch more := reply[0]&moreData != 0; {
		case len(response) > maxResponse, more && len(reply) == 1:
			return nil, fmt.Errorf("%w: %w", errEndless, drivers.ErrInDoubt)
		case !more:
			return response, nil
		}
	}
}

func (r *radio) exchangePiece(ctx context.Context, piece []byte) ([]byte, error) {
	reply, err := r.chip.call(ctx, append([]byte{inDataExchange, theTarget}, piece...), maxFrameSize, cardPatience)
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

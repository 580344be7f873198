package session

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"slices"
	"time"

	"apdugate/drivers"
	"apdugate/drivers/pace"
	"apdugate/scenario"
	"apdugate/scenario/apdu"
)

// A card that could not be used is looked at again, after pauses that double:
// it may have been in other hands, or still on its way in.
const (
	firstLookAgain = time.Second
	lastLookAgain  = 8 * time.Second
)

// Where any type is admitted, a card that fails only our own commands is of use. After so many
// failures in a row that is no longer a fault, and then it is looked at only for an opener with a CAN or by radio.
const (
	probesUntilTolerated = 3
	probesUntilLeftAlone = 8
)

var (
	errSwapped = scenario.Errorf(scenario.CodeCardLost, "the card was swapped for another, which has a new handle")

	readSerialNumber = []byte{0x00, 0xB0, 0x82, 0x00, 0x0C} // EF.GDO
)

// identity is what a card shows of itself outside a session.
type identity struct {
	cardType  CardType
	needsPACE bool
	// serial is the hash of a health card's serial number, unless PACE hides that.
	serial [sha256.Size]byte
}

// identify finds the card's type, and whether it needs PACE. These few commands
// are all that reaches a card outside a session.
func (c *card) identify() error {
	err := c.examine()
	if errors.Is(err, errSwapped) {
		c.engine.replace(c)
	}
	c.noteReach(err)
	if err != nil {
		return c.failure("finding the card's type", err)
	}
	return nil
}

func (c *card) examine() error {
	conn, err := c.connect()
	if err != nil {
		return err
	}
	defer c.disconnect(conn)
	interruptions := c.device.Info().Interruptions
	found, err := c.probe(conn)
	if err != nil {
		c.failedProbes++
		if !c.identified && c.engine.admits(Unknown) && c.failedProbes >= probesUntilTolerated {
			return nil
		}
		return err
	}
	c.failedProbes = 0
	if c.identified && found != c.identity {
		return errSwapped
	}
	c.identity = found
	c.identified = true
	c.interruptions = interruptions
	c.publish(Event{Kind: Changed}, func() { c.view.Type = found.cardType })
	return nil
}

func (c *card) probe(conn drivers.Conn) (found identity, err error) {
	found.cardType, err = findType(func(command []byte) (apdu.Response, error) { return c.transmit(conn, command) })
	if err != nil || found.cardType == Unknown {
		return found, err
	}
	if found.cardType == EGK {
		ctx, cancel := c.allow(c.present, 1)
		defer cancel()
		found.needsPACE, err = pace.Needed(ctx, conn)
	}
	if err != nil || found.needsPACE {
		return found, err
	}
	serial, err := c.transmit(conn, readSerialNumber)
	found.serial = sha256.Sum256(serial)
	return found, err
}

// confirmIdentity looks again at a card of which its reader has lost sight,
// since another with the same ATR may have taken its place.
func (c *card) confirmIdentity() error {
	if !c.identified || c.device.Info().Interruptions == c.interruptions {
		return nil
	}
	return c.identify()
}

// noteReach shows others how the last try to reach the card went, and the ATR
// that a card which was mute at first has by now.
func (c *card) noteReach(err error) {
	if c.present.Err() != nil || errors.Is(err, drivers.ErrRecovering) || c.patience != nil && c.patience.Err() != nil {
		return // that says nothing about the card
	}
	info := c.device.Info()
	var fault string
	// A known card that another program borrows is still the one that clients mean.
	isBorrowed := c.identified && errors.Is(err, drivers.ErrBusy)
	if err != nil && !isBorrowed {
		_, fault = c.explain(err)
	}
	if fault == c.view.Fault && bytes.Equal(info.ATR, c.view.ATR) && info.Technology == c.view.Technology {
		return
	}
	c.publish(Event{Kind: Changed}, func() {
		c.view.Fault = fault
		c.view.ATR = info.ATR
		c.view.Technology = info.Technology
	})
}

func (c *card) needsAnotherLook() bool {
	lacksType := !c.identified && c.failedProbes < probesUntilLeftAlone
	return c.lock == nil && (lacksType || c.view.Fault != "")
}

func (c *card) checkCardType(*Call) error {
	if len(c.engine.config.Types) == 0 {
		return nil
	}
	if !c.identified && c.lock != nil { // a technician has it
		return errLocked
	}
	if !c.identified { // it was mute, or in other hands, when it came
		if err := c.identify(); err != nil {
			return err
		}
	}
	if !c.engine.admits(c.view.Type) {
		return scenario.Errorf(scenario.CodeCardType, "the card type %s is not admitted here", c.view.Type)
	}
	return nil
}

func (e *Engine) admits(cardType CardType) bool {
	return len(e.config.Types) == 0 || slices.Contains(e.config.Types, cardType)
}

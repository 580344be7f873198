package session

import (
	"bytes"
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

// identify finds the card's type, and whether it needs PACE. These few commands
// are all that reaches a card outside a session.
func (c *card) identify() error {
	err := c.examine()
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
	cardType, err := findType(func(command []byte) (apdu.Response, error) { return c.transmit(conn, command) })
	if err != nil {
		return err
	}
	needsPACE := false
	if cardType == EGK {
		ctx, cancel := c.allow(c.present, 1)
		defer cancel()
		needsPACE, err = pace.Needed(ctx, conn)
	}
	if err != nil {
		return err
	}
	c.needsPACE = needsPACE
	c.identified = true
	c.publish(Event{Kind: Changed}, func() { c.view.Type = cardType })
	return nil
}

// noteReach shows others how the last try to reach the card went, and the ATR
// that a card which was mute at first has by now.
func (c *card) noteReach(err error) {
	if c.present.Err() != nil || c.patience != nil && c.patience.Err() != nil {
		return // that says nothing about the card
	}
	info, fault := c.device.Info(), ""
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
	return c.lock == nil && (!c.identified || c.view.Fault != "")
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

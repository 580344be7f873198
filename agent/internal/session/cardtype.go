package session

import (
	"slices"

	"apdugate/drivers/pace"
	"apdugate/scenario"
	"apdugate/scenario/apdu"
)

// CardType is a kind of health card.
type CardType string

// The card types.
const (
	EGK     CardType = "eGK"
	HBA     CardType = "HBA"
	SMCB    CardType = "SMC-B"
	Unknown CardType = "UNKNOWN"
)

// An ATR does not tell these apart, but the name of the root folder does.
var rootFolders = []struct {
	cardType CardType
	aid      []byte
}{
	{EGK, []byte{0xD2, 0x76, 0x00, 0x01, 0x44, 0x80, 0x00}},
	{HBA, []byte{0xD2, 0x76, 0x00, 0x01, 0x46, 0x01}},
	{SMCB, []byte{0xD2, 0x76, 0x00, 0x01, 0x46, 0x06}},
}

// identify finds the card's type, and whether it needs PACE. These few commands
// are all that reaches a card outside a session.
func (c *card) identify() error {
	const during = "finding the card's type"
	conn, err := c.connect()
	if err != nil {
		return c.failure(during, err)
	}
	defer c.disconnect(conn)
	for _, root := range rootFolders {
		response, err := c.transmit(conn, apdu.Select(root.aid))
		if err != nil {
			return c.failure(during, err)
		}
		if apdu.Response(response).Status() == apdu.OK {
			c.publish(Event{Kind: Changed}, func() { c.view.Type = root.cardType })
			break
		}
	}
	if c.view.Type == EGK {
		ctx, cancel := c.allow(c.present, 1)
		defer cancel()
		if c.needsPACE, err = pace.Needed(ctx, conn); err != nil {
			return c.failure(during, err)
		}
	}
	c.identified = true
	return nil
}

func (c *card) checkCardType(*Call) error {
	admitted := c.engine.config.Types
	if len(admitted) == 0 {
		return nil
	}
	if !c.identified { // it was mute, or in other hands, when it came
		if err := c.identify(); err != nil {
			return err
		}
	}
	if !slices.Contains(admitted, c.view.Type) {
		return scenario.Errorf(scenario.CodeCardType, "the card type %s is not admitted here", c.view.Type)
	}
	return nil
}

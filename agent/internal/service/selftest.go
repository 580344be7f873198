package service

import (
	"time"

	"apdugate/agent/control"
	"apdugate/agent/internal/describe"
	"apdugate/agent/internal/session"
	"apdugate/scenario"
	"apdugate/scenario/apdu"
)

var (
	// selectRoot changes nothing on a card that has just been reset.
	selectRoot = scenario.Command{0x00, 0xA4, 0x04, 0x0C}
	// describeRootExtended does as little, with the extended length that PACE needs.
	describeRootExtended = scenario.Command{0x00, 0xA4, 0x04, 0x04, 0x00, 0x00, 0x00}
)

func (c *connection) selfTest(request control.Request) (*control.SelfTest, error) {
	began := time.Now()
	if err := c.takeCardIn(request.Reader, ""); err != nil {
		return nil, err
	}
	defer c.giveCardBack()
	card := c.session.card
	test := &control.SelfTest{Card: describe.Card(card), Reset: time.Since(began)}
	test.Card.Locked = false

	began = time.Now()
	outcome := c.send(selectRoot)
	if len(outcome.Results) == 0 {
		return nil, outcome.Err
	}
	test.Command = time.Since(began)
	test.Status = outcome.Results[0].Status().String()

	atr, _ := apdu.ParseATR(card.ATR)
	if atr.Contactless && card.Type == session.EGK {
		test.NoExtendedLength = c.send(describeRootExtended).Err != nil
	}
	return test, nil
}

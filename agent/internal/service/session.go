package service

import (
	"time"

	"apdugate/agent/api"
	"apdugate/agent/internal/news"
	"apdugate/agent/internal/session"
	"apdugate/agent/internal/verified"
	"apdugate/scenario"
)

// localSession is a card in a technician's hands.
type localSession struct {
	id   []byte
	card session.CardView
	// announced is set for raw commands, which the fleet is told of.
	announced bool
}

// call hands a call to the engine, which bounds it.
func (c *connection) call(call session.Call) session.Outcome {
	outcome := make(chan session.Outcome, 1)
	call.Caller.Owner = session.Owner{Client: c.client, User: c.user}
	call.Patience = c.patience
	call.Reply = func(o session.Outcome) { outcome <- o }
	c.Engine.Submit(&call)
	return <-outcome
}

func (c *connection) idleTimeout() time.Duration {
	if c.loan != nil { // a test tool may think for long
		return max(time.Until(c.loan.until), time.Millisecond)
	}
	return c.Settings.Config().Maintenance.IdleTimeout.Duration
}

func (c *connection) takeCardIn(reader, can string) error {
	c.giveAllBack()
	card, err := c.findCard(reader)
	if err != nil {
		return err
	}
	return c.takeCard(card, can)
}

func (c *connection) takeCard(card session.CardView, can string) error {
	c.giveCardBack()
	idle := verified.ByTechnician(scenario.Scenario{TimeSpan: c.idleTimeout()})
	outcome := c.call(session.Call{Op: session.StartLocal, Handle: card.Handle, CAN: can, Unsigned: idle})
	if outcome.Err != nil {
		return outcome.Err
	}
	again, err := c.findCard(card.Reader) // its type may be known only now
	if err == nil && again.Handle == card.Handle {
		card = again
	}
	c.session = &localSession{id: []byte(outcome.SessionID), card: card}
	return nil
}

// send has the card run one command that has no signature.
func (c *connection) send(command scenario.Command) session.Outcome {
	return c.run(scenario.Scenario{TimeSpan: c.idleTimeout(), Elements: scenario.Scenario7816{command}})
}

func (c *connection) run(s scenario.Scenario) session.Outcome {
	return c.call(session.Call{Op: session.RunLocal, SessionID: c.session.id, Unsigned: verified.ByTechnician(s)})
}

func (c *connection) giveCardBack() {
	if c.session == nil {
		return
	}
	c.run(scenario.Scenario{TimeSpan: 0}) // it may have ended already
	if c.session.announced {
		c.announce(api.MaintenanceEnded, c.session.card, "")
	}
	c.session = nil
}

// giveAllBack comes before a caller takes anything anew. With one thing held at a time,
// no command can follow the event that reports its end.
func (c *connection) giveAllBack() {
	c.giveCardBack()
	c.endLoan()
}

func (c *connection) announce(topic api.EventTopic, card session.CardView, sessionID string) {
	c.News.Tell(news.Maintenance{Topic: topic, User: c.user, Card: card, SessionID: sessionID})
}

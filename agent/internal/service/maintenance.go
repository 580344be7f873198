package service

import (
	"errors"

	"apdugate/agent/api"
	"apdugate/agent/control"
	"apdugate/agent/internal/describe"
	"apdugate/agent/internal/session"
	"apdugate/drivers/pace"
	"apdugate/scenario"
	"apdugate/scenario/apdu"
)

var errMaintenanceOff = scenario.Errorf(control.CodeMaintenanceOff,
	"this bypasses signatures, so it needs enabled = true under [maintenance]")

func (c *connection) checkMaintenance() error {
	if !c.Settings.Config().Maintenance.Enabled {
		return errMaintenanceOff
	}
	return nil
}

func (c *connection) openCard(request control.Request) (*api.Card, error) {
	if err := c.checkMaintenance(); err != nil {
		return nil, err
	}
	if err := pace.CheckCAN(request.CAN); err != nil && request.CAN != "" {
		return nil, malformed("%v", err)
	}
	if err := c.takeCardIn(request.Reader, request.CAN); err != nil {
		return nil, err
	}
	c.session.announced = true
	c.announce(api.MaintenanceStarted, c.session.card, "")
	return new(describe.Card(c.session.card)), nil
}

func (c *connection) transmit(command scenario.Command) ([]byte, error) {
	if c.session == nil {
		return nil, scenario.Errorf(scenario.CodeUnknownSession, "no card is open")
	}
	if err := c.checkMaintenance(); err != nil {
		return nil, err
	}
	if err := command.Validate(); err != nil {
		return nil, err
	}
	instruction := apdu.Instruction(command[0], command[1])
	c.Log.Info("local action", "user", c.user, "op", control.Transmit, "instruction", instruction)
	outcome := c.send(command)
	if len(outcome.Results) > 0 {
		return outcome.Results[0], nil
	}
	if !errors.Is(outcome.Err, scenario.CodeInvalidContent) {
		c.giveCardBack()
	}
	return nil, outcome.Err
}

func (c *connection) unlock(request control.Request) (*control.Lock, error) {
	if err := c.checkMaintenance(); err != nil {
		return nil, err
	}
	reader, _ := c.findReader(request.Reader) // findCard says what is wrong
	if loan := c.Engine.LoanOf(reader); loan != nil {
		card, _ := c.cardIn(reader)
		c.announce(api.SessionReleased, card, "") // the loan's own end names only its holder
		loan.Recall()
		return describe.Lock(session.CardView{Locked: true, Lock: loan.LockView}), nil
	}
	card, err := c.findCard(request.Reader)
	if err != nil {
		return nil, err
	}
	outcome := c.call(session.Call{Op: session.Release, Handle: card.Handle})
	if outcome.Err != nil {
		return nil, outcome.Err
	}
	c.announce(api.SessionReleased, card, outcome.SessionID)
	return describe.Lock(card), nil
}

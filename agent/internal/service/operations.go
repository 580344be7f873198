package service

import (
	"apdugate/agent/control"
	"apdugate/scenario"
)

// serve carries out a request, and logs the actions among them.
func (c *connection) serve(request control.Request) (response control.Response, err error) {
	switch request.Op {
	case control.GetStatus:
		return control.Response{Status: new(c.Status.Local())}, nil
	case control.GetSigner:
		return control.Response{Signer: c.Requests.LastSigner()}, nil
	case control.Transmit:
		response.Answer, err = c.transmit(request.Command)
		return response, err
	case control.Lab:
		response.Lab, err = c.lab(request)
		return response, err
	case control.Lend:
		response.Loan, err = c.lend(request)
	case control.Hold:
		if err := c.hold(); err != nil { // the updater asks twice a second
			return response, err
		}
	case control.Reload:
		err = c.Reload()
	case control.Identify:
		err = c.identify(request.Blink)
	case control.RunSelfTest:
		response.SelfTest, err = c.selfTest(request)
	case control.OpenCard:
		response.Card, err = c.openCard(request)
	case control.Unlock:
		response.Lock, err = c.unlock(request)
	default:
		return response, malformed("this agent does not know the operation %.40q", request.Op)
	}
	c.logAction(request, err)
	return response, err
}

func (c *connection) logAction(request control.Request, err error) {
	if err != nil {
		c.Log.Warn("local action failed", "user", c.user, "op", request.Op, "reason", scenario.MessageOf(err))
		return
	}
	reader := request.Reader
	if c.loan != nil {
		reader = c.loan.Reader
	} else if c.session != nil {
		reader = c.session.card.Reader
	}
	c.Log.Info("local action", "user", c.user, "op", request.Op, "reader", reader)
}

func (c *connection) hold() error {
	release, err := c.Engine.Hold()
	if err != nil {
		return err
	}
	c.releaseHold()
	c.releaseHold = release
	return nil
}

func (c *connection) identify(blink bool) error {
	if c.Lights == nil {
		return malformed("this gateway has no LEDs; name their pins under [leds]")
	}
	return c.Lights.Identify(c.open, blink)
}

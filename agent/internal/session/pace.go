package session

import (
	"apdugate/agent/internal/verified"
	"apdugate/drivers"
	"apdugate/drivers/pace"
	"apdugate/scenario"
)

// paceCommands is how many commands the handshake has.
const paceCommands = 5

// checkCAN refuses an opener without one before it costs anyone a session.
func (c *card) checkCAN(call *Call) error {
	// Where any type is admitted, nothing else has insisted on a look at the card.
	if !c.identified && c.lock == nil && (call.CAN != "" || c.device.Info().Technology != 0) {
		if err := c.identify(); err != nil {
			return err
		}
	}
	if c.identity.needsPACE && call.CAN == "" {
		return scenario.Errorf(scenario.CodePACE, `this eGK is contactless: give the six digits printed on it as "can"`)
	}
	return nil
}

// protect runs PACE. After an error conn is closed.
func (c *card) protect(conn drivers.Conn, can string) (drivers.Conn, error) {
	ctx, cancel := c.allow(c.present, paceCommands)
	defer cancel()
	protected, err := pace.Establish(ctx, conn, can, nil)
	if err != nil {
		defer c.disconnect(conn)
		return nil, c.failure("opening the contactless card", err)
	}
	return protected, nil
}

// checkProtectable finds a command that secure messaging cannot carry, before the first one runs.
func (c *card) checkProtectable(s verified.Scenario) step {
	return func(*Call) error {
		if !c.lock.protected {
			return nil
		}
		for i, step := range s.Elements().Steps() {
			if err := pace.CheckCommand(step.Command); err != nil {
				return scenario.Errorf(scenario.CodeInvalidContent,
					"command %d cannot be sent to a contactless eGK: %v", i+1, err)
			}
		}
		return nil
	}
}

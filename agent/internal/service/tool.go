package service

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"apdugate/agent/control"
	"apdugate/agent/internal/session"
	"apdugate/drivers"
	"apdugate/drivers/seacl"
	"apdugate/scenario"
	"apdugate/scenario/apdu"
)

// cardSearch is how long a lent radio gets to find a card.
const cardSearch = time.Second

// technologies holds the type of card that a request is for, or looks for.
var technologies = map[seacl.Request]drivers.Technology{
	seacl.TransmitA: drivers.TypeA,
	seacl.TransmitB: drivers.TypeB,
	seacl.TransmitF: drivers.TypeF,
	seacl.PollA:     drivers.TypeA,
	seacl.PollB:     drivers.TypeB,
	seacl.PollF:     drivers.TypeF,
	seacl.PollAll:   drivers.AnyContactless,
}

// lab returns an error only where the loan is over.
func (c *connection) lab(request control.Request) (*seacl.Response, error) {
	if c.loan == nil {
		return nil, scenario.Errorf(scenario.CodeUnknownSession, "no reader is lent")
	}
	if err := c.checkMaintenance(); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(c.open, min(request.Duration, time.Until(c.loan.until)))
	defer cancel()
	c.loan.requests++
	c.patience = ctx
	defer func() { c.patience = c.open }()
	answer, err := c.serveTool(ctx, request.Lab, request.Command)
	return new(seacl.NewResponse(answer, err)), nil
}

func (c *connection) serveTool(ctx context.Context, request seacl.Request, data []byte) (string, error) {
	l := c.loan
	field, attached := c.Readers.FieldOf(l.Reader)
	card, hasCard := c.cardIn(l.Reader)
	l.Contactless = l.Contactless || card.Technology != 0
	isRadio := technologies[request] != 0 || request == seacl.FieldOff || request == seacl.FieldOn
	switch {
	case request == seacl.Diagnose:
		const form = "apdugate %s, reader: %s, attached: %t, card: %t"
		return fmt.Sprintf(form, c.Version, l.Reader, attached, hasCard), nil
	case request == seacl.Deactivate, request == seacl.Activate: // a client may ignore them
		return "", nil
	case !attached:
		return "", seacl.TerminalLayer.Errorf(seacl.ErrInvalidTerminal, "the reader is gone")
	case isRadio && !l.Contactless:
		return "", seacl.TerminalLayer.Errorf(seacl.ErrInvalidRequest, "this is a contact interface")
	case request == seacl.ColdReset, request == seacl.WarmReset:
		return c.resetForTool(ctx, request == seacl.ColdReset)
	case request >= seacl.Transmit && request <= seacl.TransmitF:
		return c.transmitForTool(ctx, request, data)
	case isRadio:
		return "", c.steerRadio(ctx, field, request)
	}
	return "", seacl.ClientLayer.Errorf(seacl.ErrInvalidRequest, "request %d is unknown", request)
}

func (c *connection) steerRadio(ctx context.Context, field drivers.Field, request seacl.Request) error {
	l := c.loan
	wanted := cmp.Or(technologies[request], l.wanted)
	polls := wanted
	if request == seacl.FieldOff || l.polls == 0 && request != seacl.FieldOn {
		polls = 0
	}
	if polls != l.polls {
		if field == nil {
			return seacl.TerminalLayer.Errorf(seacl.ErrInvalidRequest, "this reader's radio cannot be controlled")
		}
		c.giveCardBack()
		// Half a switch would leave its state unknown.
		whole, cancel := context.WithTimeout(context.WithoutCancel(ctx), fieldTimeout)
		defer cancel()
		if err := field.Poll(whole, polls); err != nil {
			return err
		}
		l.needsReset = false
	}
	l.polls = polls
	l.wanted = wanted
	return nil
}

// activate opens whichever card is in the reader.
func (c *connection) activate(ctx context.Context) error {
	l := c.loan
	if l.polls == 0 {
		return seacl.TerminalLayer.Errorf(seacl.ErrInvalidState, "the field is off")
	}
	for began := time.Now(); ; time.Sleep(20 * time.Millisecond) {
		if card, hasCard := c.cardIn(l.Reader); hasCard {
			return c.cardFailure(c.takeCard(card, ""))
		}
		searching := l.Contactless && time.Since(began) <= cardSearch
		if field, _ := c.Readers.FieldOf(l.Reader); field != nil {
			_ = field.Poll(ctx, l.polls) // so that a slow machine has had a look; a failure shows as no card
		}
		identifying := c.Engine.HasCard(l.Reader) // which may take a slow card longer than the search
		if !searching && !identifying || ctx.Err() != nil {
			return seacl.CardLayer.Errorf(seacl.ErrInvalidState, "there is no card")
		}
	}
}

func (c *connection) cardFailure(err error) error {
	c.loan.needsReset = err != nil
	if err == nil {
		return nil
	}
	c.giveCardBack()
	switch {
	case errors.Is(err, scenario.CodeCardTimeout):
		return seacl.CardLayer.Errorf(seacl.ErrTimeout, "%s", scenario.MessageOf(err))
	case errors.Is(err, scenario.CodeUnknownSession):
		return seacl.CardLayer.Errorf(seacl.ErrInvalidState, "the card was removed, or its lock released")
	}
	return seacl.CardLayer.Errorf(seacl.ErrInvalidState, "%s", scenario.MessageOf(err))
}

// resetForTool fails once for a card that has been swapped, since nothing else would tell the tool.
func (c *connection) resetForTool(ctx context.Context, cold bool) (string, error) {
	if c.session == nil {
		if err := c.activate(ctx); err != nil {
			return "", err
		}
	}
	outcome := c.call(session.Call{Op: session.ResetLocal, Cold: cold, SessionID: c.session.id})
	if err := c.cardFailure(outcome.Err); err != nil {
		return "", err
	}
	return fmt.Sprintf("%X", []byte(outcome.Results[0])), nil
}

func (c *connection) transmitForTool(ctx context.Context, request seacl.Request, data []byte) (string, error) {
	isFrame := request == seacl.TransmitF
	switch {
	case len(data) == 0 || len(data) > scenario.MaxCommandSize:
		return "", seacl.ClientLayer.Errorf(seacl.ErrInvalidRequest,
			"a command has 1 to %d bytes", scenario.MaxCommandSize)
	case isFrame && int(data[0]) != len(data):
		return "", seacl.ClientLayer.Errorf(seacl.ErrInvalidRequest, "a frame of type F starts with its own length")
	case c.loan.needsReset:
		return "", seacl.CardLayer.Errorf(seacl.ErrInvalidState, "the card has failed, and needs a reset")
	case c.session == nil:
		if err := c.activate(ctx); err != nil {
			return "", err
		}
	}
	has := c.session.card.Technology
	wants := technologies[request]
	switch {
	case isFrame && has == drivers.AnyContactless:
		return "", seacl.TerminalLayer.Errorf(seacl.ErrInvalidRequest, "this reader passes no frames of type F")
	case wants != 0 && has&wants == 0, !isFrame && has == drivers.TypeF:
		return "", seacl.CardLayer.Errorf(seacl.ErrInvalidState, "the card is of another type")
	case isFrame:
		data = slices.Concat(drivers.FrameHeader[:], data[:1], data)
	}
	if ctx.Err() != nil {
		return "", seacl.ClientLayer.Errorf(seacl.ErrTimeout, "the time ran out before the command was sent")
	}
	outcome := c.send(data)
	switch {
	case len(outcome.Results) == 0:
		return "", c.cardFailure(outcome.Err)
	case !isFrame:
		return fmt.Sprintf("%X", []byte(outcome.Results[0])), nil
	case outcome.Results[0].Status() != apdu.OK:
		return "", seacl.CardLayer.Errorf(seacl.ErrTimeout, "the card did not answer")
	}
	return fmt.Sprintf("%X", seacl.AppendCRC(outcome.Results[0].Data())), nil
}

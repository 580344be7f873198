package agent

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

// technologies holds the type of card that a request is for, or looks for.
var technologies = map[seacl.Request]drivers.Technology{
	seacl.TransmitA: drivers.TypeA, seacl.TransmitB: drivers.TypeB, seacl.TransmitF: drivers.TypeF,
	seacl.PollA: drivers.TypeA, seacl.PollB: drivers.TypeB, seacl.PollF: drivers.TypeF, seacl.PollAll: drivers.AnyContactless,
}

// lab returns an error only where the loan is over.
func (v *visit) lab(ctx context.Context, request control.Request) (*seacl.Response, error) {
	if v.loan == nil {
		return nil, scenario.Errorf(scenario.CodeUnknownSession, "no reader is lent")
	}
	if err := v.checkMaintenance(); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, min(request.Duration, time.Until(v.loan.until)))
	defer cancel()
	v.patience, v.loan.requests = ctx, v.loan.requests+1
	defer func() { v.patience = v.stay }()
	return new(seacl.NewResponse(v.serveTool(ctx, request.Lab, request.Command))), nil
}

func (v *visit) serveTool(ctx context.Context, request seacl.Request, data []byte) (string, error) {
	l := v.loan
	field, attached := v.agent.hardware.fieldOf(l.Reader)
	card, hasCard := v.agent.cardIn(l.Reader)
	l.Contactless = l.Contactless || card.Technology != 0
	isRadio := technologies[request] != 0 || request == seacl.FieldOff || request == seacl.FieldOn
	switch {
	case request == seacl.Diagnose:
		return fmt.Sprintf("apdugate %s, reader: %s, attached: %t, card: %t", v.agent.options.Version, l.Reader, attached, hasCard), nil
	case request == seacl.Deactivate, request == seacl.Activate: // a client may ignore them
		return "", nil
	case !attached:
		return "", seacl.TerminalLayer.Errorf(seacl.ErrInvalidTerminal, "the reader is gone")
	case isRadio && !l.Contactless:
		return "", seacl.TerminalLayer.Errorf(seacl.ErrInvalidRequest, "this is a contact interface")
	case request == seacl.ColdReset, request == seacl.WarmReset:
		return v.resetForTool(ctx, request == seacl.ColdReset)
	case request >= seacl.Transmit && request <= seacl.TransmitF:
		return v.transmitForTool(ctx, request, data)
	case isRadio:
		return "", v.steerRadio(ctx, field, request)
	}
	return "", seacl.ClientLayer.Errorf(seacl.ErrInvalidRequest, "request %d is unknown", request)
}

func (v *visit) steerRadio(ctx context.Context, field drivers.Field, request seacl.Request) error {
	l := v.loan
	wanted := cmp.Or(technologies[request], l.wanted)
	polls := wanted
	if request == seacl.FieldOff || l.polls == 0 && request != seacl.FieldOn {
		polls = 0
	}
	if polls != l.polls {
		if field == nil {
			return seacl.TerminalLayer.Errorf(seacl.ErrInvalidRequest, "this reader's radio cannot be controlled")
		}
		v.giveCardBack()
		whole, cancel := context.WithTimeout(context.WithoutCancel(ctx), stopGrace) // half a switch would leave its state unknown
		defer cancel()
		if err := field.Poll(whole, polls); err != nil {
			return err
		}
		l.needsReset = false
	}
	l.polls, l.wanted = polls, wanted
	return nil
}

// activate opens whichever card is in the reader.
func (v *visit) activate(ctx context.Context) error {
	l := v.loan
	if l.polls == 0 {
		return seacl.TerminalLayer.Errorf(seacl.ErrInvalidState, "the field is off")
	}
	for began := time.Now(); ; time.Sleep(20 * time.Millisecond) {
		if card, hasCard := v.agent.cardIn(l.Reader); hasCard {
			return v.cardFailure(v.takeCard(card, ""))
		}
		searching := l.Contactless && time.Since(began) <= cardSearch
		if field, _ := v.agent.hardware.fieldOf(l.Reader); field != nil {
			_ = field.Poll(ctx, l.polls) // so that a slow machine has had a look; a failure shows as no card
		}
		identifying := v.agent.engine.HasCard(l.Reader) // which may take a slow card longer than the search
		if !searching && !identifying || ctx.Err() != nil {
			return seacl.CardLayer.Errorf(seacl.ErrInvalidState, "there is no card")
		}
	}
}

func (v *visit) cardFailure(err error) error {
	if v.loan.needsReset = err != nil; err == nil {
		return nil
	}
	v.giveCardBack()
	switch {
	case errors.Is(err, scenario.CodeCardTimeout):
		return seacl.CardLayer.Errorf(seacl.ErrTimeout, "%s", scenario.MessageOf(err))
	case errors.Is(err, scenario.CodeUnknownSession):
		return seacl.CardLayer.Errorf(seacl.ErrInvalidState, "the card was removed, or its lock released")
	}
	return seacl.CardLayer.Errorf(seacl.ErrInvalidState, "%s", scenario.MessageOf(err))
}

// resetForTool fails once for a card that has been swapped, since nothing else would tell the tool.
func (v *visit) resetForTool(ctx context.Context, cold bool) (string, error) {
	if v.session == nil {
		if err := v.activate(ctx); err != nil {
			return "", err
		}
	}
	outcome := v.call(session.Call{Op: session.ResetLocal, Cold: cold, Scenario: scenario.Scenario{SessionID: []byte(v.session.id)}})
	if err := v.cardFailure(outcome.Err); err != nil {
		return "", err
	}
	return fmt.Sprintf("%X", []byte(outcome.Results[0])), nil
}

func (v *visit) transmitForTool(ctx context.Context, request seacl.Request, data []byte) (string, error) {
	isFrame := request == seacl.TransmitF
	switch {
	case len(data) == 0 || len(data) > scenario.MaxCommandSize:
		return "", seacl.ClientLayer.Errorf(seacl.ErrInvalidRequest, "a command has 1 to %d bytes", scenario.MaxCommandSize)
	case isFrame && int(data[0]) != len(data):
		return "", seacl.ClientLayer.Errorf(seacl.ErrInvalidRequest, "a frame of type F starts with its own length")
	case v.loan.needsReset:
		return "", seacl.CardLayer.Errorf(seacl.ErrInvalidState, "the card has failed, and needs a reset")
	case v.session == nil:
		if err := v.activate(ctx); err != nil {
			return "", err
		}
	}
	switch has, wants := v.session.card.Technology, technologies[request]; {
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
	outcome := v.call(session.Call{Op: session.RunLocal, Scenario: scenario.Scenario{
		SessionID: []byte(v.session.id), TimeSpan: v.idleTimeout(), Elements: scenario.Scenario7816{scenario.Command(data)},
	}})
	switch {
	case len(outcome.Results) == 0:
		return "", v.cardFailure(outcome.Err)
	case !isFrame:
		return fmt.Sprintf("%X", []byte(outcome.Results[0])), nil
	case outcome.Results[0].Status() != apdu.OK:
		return "", seacl.CardLayer.Errorf(seacl.ErrTimeout, "the card did not answer")
	}
	return fmt.Sprintf("%X", seacl.AppendCRC(outcome.Results[0].Data())), nil
}

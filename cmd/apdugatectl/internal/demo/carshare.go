package demo

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"apdugate/cmd/apdugatectl/internal/carsharekeys"
	"apdugate/scenario/applets/carshare"
)

const (
	topUpKM = 20
	tripKM  = 12
)

type carshareTour struct {
	*recordingSession
	keys carsharekeys.Folder
}

func (d *Demo) showCarshare(ctx context.Context) ([]string, error) {
	keys := carsharekeys.Folder(d.path("carshare"))
	if err := keys.Create(); err != nil {
		return nil, err
	}
	card, err := carshare.OpenCard(d.path("card.json"))
	if err != nil {
		return nil, err
	}
	session, err := d.swapCard(ctx, card)
	if err != nil {
		return nil, err
	}
	t := carshareTour{recordingSession: session, keys: keys}
	err = d.runStepsAndClose(ctx, session, []step{
		{"A blank card gets its key and certificate.", t.personalise},
		{"The reception tops it up.", t.topUpAtReception},
		{"A vehicle drives 12 km.", t.drive},
		{"An eavesdropper sends that trip's commands again.", t.replay},
		{"The vehicle tries to top the card up.", t.topUpInVehicle},
		{"It wants another 12 km.", t.driveBeyondBalance},
	})
	return []string{
		"export APDUGATE_CARSHARE=" + Quote(string(keys)),
		"apdugatectl carshare topup 100",
		"apdugatectl carshare drive 7",
		"apdugatectl carshare refund",
	}, err
}

func (t carshareTour) personalise(ctx context.Context) error {
	authority, err := t.keys.Authority()
	if err != nil {
		return err
	}
	err = carshare.Personalise(ctx, t.recordingSession, authority, time.Now().AddDate(1, 0, 0))
	return t.conclude(err, nil, "personalised")
}

func (t carshareTour) topUpAtReception(ctx context.Context) error {
	balance, err := t.topUp(ctx, carshare.Reception)
	if balance != topUpKM {
		return wrongKM(balance, topUpKM, err)
	}
	return t.conclude(err, nil, fmt.Sprintf("the balance is %d km", balance))
}

func (t carshareTour) topUpInVehicle(ctx context.Context) error {
	balance, err := t.topUp(ctx, carshare.Vehicle)
	if balance != 0 {
		return wrongKM(balance, 0, err)
	}
	return t.conclude(err, carshare.ErrNotAllowed, "")
}

func (t carshareTour) drive(ctx context.Context) error {
	driven, err := t.trip(ctx)
	if driven != tripKM {
		return wrongKM(driven, tripKM, err)
	}
	return t.conclude(err, nil, fmt.Sprintf("drove %d km", driven))
}

func (t carshareTour) driveBeyondBalance(ctx context.Context) error {
	driven, err := t.trip(ctx)
	if driven != topUpKM-tripKM {
		return wrongKM(driven, topUpKM-tripKM, err)
	}
	return t.conclude(err, carshare.ErrNoBalance, fmt.Sprintf("drove %d km, then ", driven))
}

func (t carshareTour) topUp(ctx context.Context, role carshare.Role) (balance uint32, err error) {
	terminal, err := t.newTerminal(role)
	if err != nil {
		return 0, err
	}
	return terminal.TopUp(ctx, topUpKM)
}

func (t carshareTour) trip(ctx context.Context) (driven uint32, err error) {
	terminal, err := t.newTerminal(carshare.Vehicle)
	if err != nil {
		return 0, err
	}
	leg, err := terminal.Trip(ctx, tripKM)
	return uint32(leg.Driven), err
}

func (t carshareTour) newTerminal(role carshare.Role) (*carshare.Terminal, error) {
	identity, err := t.keys.Terminal(carsharekeys.TerminalName(role))
	if err != nil {
		return nil, err
	}
	return carshare.NewTerminal(t.recordingSession, identity)
}

func wrongKM(got, want uint32, cause error) error {
	return cmp.Or(cause, fmt.Errorf("the card says %d km, and not %d", got, want))
}

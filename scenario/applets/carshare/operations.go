package carshare

import (
	"bytes"
	"context"
	"fmt"
	"math"
	"slices"
	"time"
)

// MaxLeg is the most kilometres that one call drives.
const MaxLeg = 4000

// Leg is how far a vehicle came, by the card's signed word. It holds with an error too.
type Leg struct {
	Driven  int    `json:"driven"`
	Balance uint32 `json:"balance"`
}

var (
	ignite = message{insIgnition, []byte(sayIgnition)}
	stop   = message{insStop, []byte(sayStop)}
)

// Ignite starts the engine and returns the balance, or fails with [ErrNoBalance].
func (t *Terminal) Ignite(ctx context.Context) (uint32, error) {
	leg, err := t.travel(ctx, []message{ignite}, 0, nil)
	return leg.Balance, err
}

// Drive deducts one kilometre after another. The error is [ErrNoBalance] if they run out.
func (t *Terminal) Drive(ctx context.Context, km int) (Leg, error) {
	return t.travel(ctx, nil, km, nil)
}

// Stop stops the engine.
func (t *Terminal) Stop(ctx context.Context) error {
	_, err := t.travel(ctx, nil, 0, []message{stop})
	return err
}

// Trip is Ignite, Drive and Stop in one round trip.
func (t *Terminal) Trip(ctx context.Context, km int) (Leg, error) {
	return t.travel(ctx, []message{ignite}, km, []message{stop})
}

func (t *Terminal) travel(ctx context.Context, before []message, km int, after []message) (leg Leg, err error) {
	if km < 0 || km > MaxLeg || km+len(before)+len(after) == 0 {
		return leg, fmt.Errorf("one call drives 1 to %d km", MaxLeg)
	}
	deductions := slices.Repeat([]message{{insDeduct, []byte(sayDeduct)}}, km)
	statements, err := t.exchange(ctx, true, slices.Concat(before, deductions, after)...)
	for _, statement := range statements {
		if balance, ok := cutKm(statement, deductOK); ok {
			leg = Leg{leg.Driven + 1, balance}
		} else if balance, ok := cutKm(statement, ignitionOK); ok {
			leg.Balance = balance
		} else if words := string(statement); words == notEnough || words == deductFailed {
			return leg, ErrNoBalance
		} else if words != stopOK {
			return leg, ErrForged
		}
	}
	return leg, err
}

// balanceIn reads the first statement, which answers insBalance.
func balanceIn(statements [][]byte, err error) (uint32, error) {
	if len(statements) == 0 {
		return 0, err
	}
	km, ok := cutKm(statements[0], "")
	if !ok {
		return 0, ErrForged
	}
	return km, err
}

// Balance returns the kilometres on the card.
func (t *Terminal) Balance(ctx context.Context) (uint32, error) {
	return balanceIn(t.exchange(ctx, true, message{ins: insBalance}))
}

// TopUp adds kilometres and returns the new balance. It takes two round trips, since the card is told the sum.
func (t *Terminal) TopUp(ctx context.Context, km uint32) (uint32, error) {
	before, err := balanceIn(t.exchange(ctx, false, message{ins: insBalance}))
	if err != nil {
		return 0, err
	} else if km > math.MaxUint32-before {
		return 0, ErrOverflow
	}
	statements, err := t.exchange(ctx, true, message{insTopUp, withKm(sayTopUp, before+km)})
	if err != nil {
		return 0, err
	} else if !bytes.Equal(statements[0], withKm(topUpOK, before+km)) {
		return 0, ErrForged
	}
	return before + km, nil
}

// Refund empties the card and returns what it held. With an error that may still be set:
// then the card was lost on the way, and its balance shows whether the refund is owed.
func (t *Terminal) Refund(ctx context.Context) (uint32, error) {
	statements, err := t.exchange(ctx, true, message{ins: insBalance}, message{insRefund, []byte(sayRefund)})
	if err == nil && string(statements[1]) != refundOK {
		err = ErrForged
	}
	return balanceIn(statements, err)
}

// Renew gives the card a certificate that ends later. It alone takes a card that has expired.
func (t *Terminal) Renew(ctx context.Context, authority Authority, lastDay time.Time) error {
	if err := t.authenticate(ctx); err != nil {
		return err
	}
	renewed, err := authority.CertifyCard(t.cardKey, lastDay)
	if err != nil {
		return err
	} else if old := t.certificate.LastDay(); !renewed.LastDay().After(old) {
		return fmt.Errorf("the card's certificate already lasts until %s", old.Format(time.DateOnly))
	}
	if _, err = t.run(ctx, true, inBlocks(insRenew, renewed, swMore)); err == nil {
		t.certificate = renewed
	}
	return explain(err, swWrongData, ErrForeign)
}

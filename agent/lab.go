package agent

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/control"
	"apdugate/agent/internal/session"
	"apdugate/drivers"
	"apdugate/scenario"
)

// cardSearch is how long a lent radio gets to find a card.
const cardSearch = time.Second

// loan is a reader in a test tool's hands.
type loan struct {
	control.Loan
	until    time.Time
	takeBack func()
	// stopGuarding ends [visit.guardLoan].
	stopGuarding context.CancelFunc
	// polls is what the radio looks for. It is zero while the field is off, and wanted is then what it will look for.
	polls, wanted drivers.Technology
	// needsReset is set after a failure, so that no tool takes a fresh card for the one it had.
	needsReset bool
	requests   int
}

func (v *visit) lend(request control.Request) (*control.Loan, error) {
	v.giveAllBack()
	if err := v.checkMaintenance(); err != nil {
		return nil, err
	}
	limit := v.agent.settings.Load().config.Maintenance.LabLimit.Duration
	if request.Duration < 0 || request.Duration > limit {
		return nil, malformed("a reader is lent for up to %v, which is maintenance.lab_limit", limit)
	}
	reader, err := v.agent.findReader(request.Reader)
	if err != nil {
		return nil, err
	}
	l := &loan{Loan: control.Loan{Reader: reader, Duration: cmp.Or(request.Duration, limit)}, polls: drivers.AnyContactless, wanted: drivers.AnyContactless}
	l.until = time.Now().Add(l.Duration)
	l.takeBack, err = v.agent.engine.Lend(reader, &session.Loan{
		LockView: session.LockView{Owner: session.Owner{Client: v.client(), User: v.user + ", for a test tool"}, Local: true, Deadline: l.until},
		Recall:   func() { v.sendAway(scenario.Errorf(scenario.CodeTooLate, "a technician has taken the reader back")) },
	})
	if err != nil {
		return nil, err
	}
	field, _ := v.agent.hardware.fieldOf(reader)
	card, hasCard := v.agent.cardIn(reader)
	l.Contactless = request.Contactless || field != nil || card.Technology != 0
	v.loan = l
	var lent context.Context
	lent, l.stopGuarding = context.WithCancel(v.stay)
	go v.guardLoan(lent, l.until)
	v.announce(api.MaintenanceStarted, card, "")
	if hasCard {
		_ = v.takeCard(card, "") // the tool's first request says what is wrong
	}
	return &l.Loan, nil
}

// guardLoan sends the caller away when its time is over or maintenance is switched off, whatever it is
// doing then. No timer of the engine would free the reader.
func (v *visit) guardLoan(lent context.Context, until time.Time) {
	for lent.Err() == nil {
		inForce := v.agent.settings.Load().inForce // before the check, so that no reload is missed
		if err := v.checkMaintenance(); err != nil {
			v.sendAway(err)
			return
		}
		select {
		case <-time.After(time.Until(until)):
			v.sendAway(scenario.Errorf(scenario.CodeTooLate, "the time for which the reader was lent is over"))
			return
		case <-inForce.Done():
		case <-lent.Done():
		}
	}
}

func (v *visit) endLoan() {
	l := v.loan
	if l == nil {
		return
	}
	l.stopGuarding()
	v.giveCardBack()
	if field, _ := v.agent.hardware.fieldOf(l.Reader); field != nil {
		ctx, cancel := context.WithTimeout(context.Background(), stopGrace)
		defer cancel()
		if err := field.Poll(ctx, drivers.AnyContactless); err != nil {
			v.agent.log.Warn("the reader's field may have stayed off", "reader", l.Reader, "error", err)
		}
	}
	card, _ := v.agent.cardIn(l.Reader)
	l.takeBack()
	v.agent.refreshStatus()
	v.agent.log.Info("a loan has ended", "user", v.user, "reader", l.Reader, "requests", l.requests)
	v.announce(api.MaintenanceEnded, card, "")
	v.loan = nil
}

// findReader takes part of a name. Of several readers it takes the only one with a card.
func (a *Agent) findReader(part string) (string, error) {
	names := a.hardware.readerNames()
	if slices.Contains(names, part) {
		return part, nil
	}
	names = slices.DeleteFunc(names, func(name string) bool { return !strings.Contains(strings.ToLower(name), strings.ToLower(part)) })
	if len(names) == 1 {
		return names[0], nil
	} else if card, err := a.findCard(part); err == nil {
		return card.Reader, nil
	} else if len(names) > 1 {
		return "", malformed("there are the readers %q; choose one with --reader", names)
	}
	return "", scenario.Errorf(scenario.CodeNoCard, "there is no such reader")
}

func (a *Agent) cardIn(reader string) (session.CardView, bool) {
	for _, view := range a.engine.Cards() {
		if view.Reader == reader {
			return view, true
		}
	}
	return session.CardView{Reader: reader}, false
}

package service

import (
	"cmp"
	"context"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/control"
	"apdugate/agent/internal/news"
	"apdugate/agent/internal/session"
	"apdugate/drivers"
	"apdugate/scenario"
)

// fieldTimeout bounds the switching of a radio's field.
const fieldTimeout = 30 * time.Second

var (
	errLoanOver     = scenario.Errorf(scenario.CodeTooLate, "the time for which the reader was lent is over")
	errLoanRecalled = scenario.Errorf(scenario.CodeTooLate, "a technician has taken the reader back")
)

// loan is a reader in a test tool's hands.
type loan struct {
	control.Loan
	until    time.Time
	takeBack func()
	// stopGuarding ends [connection.guardLoan].
	stopGuarding context.CancelFunc
	// polls is what the radio looks for, or zero while the field is off. wanted is then what it will look for.
	polls, wanted drivers.Technology
	// needsReset is set after a failure, so that no tool takes a fresh card for the one it had.
	needsReset bool
	requests   int
}

func (c *connection) lend(request control.Request) (*control.Loan, error) {
	c.giveAllBack()
	if err := c.checkMaintenance(); err != nil {
		return nil, err
	}
	limit := c.Settings.Config().Maintenance.LabLimit.Duration
	if request.Duration < 0 || request.Duration > limit {
		return nil, malformed("a reader is lent for up to %v, which is maintenance.lab_limit", limit)
	}
	reader, err := c.findReader(request.Reader)
	if err != nil {
		return nil, err
	}
	l := &loan{polls: drivers.AnyContactless, wanted: drivers.AnyContactless}
	l.Reader = reader
	l.Duration = cmp.Or(request.Duration, limit)
	l.until = time.Now().Add(l.Duration)
	holder := session.Owner{Client: c.client, User: c.user + ", for a test tool"}
	l.takeBack, err = c.Engine.Lend(reader, &session.Loan{
		LockView: session.LockView{Owner: holder, Local: true, Deadline: l.until},
		Recall:   func() { c.sendAway(errLoanRecalled) },
	})
	if err != nil {
		return nil, err
	}
	field, _ := c.Readers.FieldOf(reader)
	card, hasCard := c.cardIn(reader)
	l.Contactless = request.Contactless || field != nil || card.Technology != 0
	c.loan = l
	var lent context.Context
	lent, l.stopGuarding = context.WithCancel(c.open)
	go c.guardLoan(lent, l.until)
	c.announce(api.MaintenanceStarted, card, "")
	if hasCard {
		_ = c.takeCard(card, "") // the tool's first request says what is wrong
	}
	return &l.Loan, nil
}

// guardLoan sends the caller away when its time is over or maintenance is switched off, whatever it is
// doing then. No timer of the engine would free the reader.
func (c *connection) guardLoan(lent context.Context, until time.Time) {
	for lent.Err() == nil {
		inForce := c.Settings.InForce() // before the check, so that no reload is missed
		if err := c.checkMaintenance(); err != nil {
			c.sendAway(err)
			return
		}
		select {
		case <-time.After(time.Until(until)):
			c.sendAway(errLoanOver)
			return
		case <-inForce.Done():
		case <-lent.Done():
		}
	}
}

func (c *connection) endLoan() {
	l := c.loan
	if l == nil {
		return
	}
	l.stopGuarding()
	c.giveCardBack()
	if field, _ := c.Readers.FieldOf(l.Reader); field != nil {
		ctx, cancel := context.WithTimeout(context.Background(), fieldTimeout)
		defer cancel()
		if err := field.Poll(ctx, drivers.AnyContactless); err != nil {
			c.Log.Warn("the reader's field may have stayed off", "reader", l.Reader, "error", err)
		}
	}
	card, _ := c.cardIn(l.Reader)
	l.takeBack()
	c.News.Tell(news.Changed{})
	c.Log.Info("a loan has ended", "user", c.user, "reader", l.Reader, "requests", l.requests)
	c.announce(api.MaintenanceEnded, card, "")
	c.loan = nil
}

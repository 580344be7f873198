package agent

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/control"
	"apdugate/agent/internal/session"
	"apdugate/drivers/pace"
	"apdugate/scenario"
	"apdugate/scenario/apdu"
)

// selectRoot changes nothing on a card that has just been reset.
var selectRoot = scenario.Command{0x00, 0xA4, 0x04, 0x0C}

// describeRootExtended does as little, with the extended length that PACE needs.
var describeRootExtended = scenario.Command{0x00, 0xA4, 0x04, 0x04, 0x00, 0x00, 0x00}

// localSession is a card in a technician's hands.
type localSession struct {
	id   string
	card session.CardView
	// announced is set for raw commands, which the fleet is told of.
	announced bool
}

func (v *visit) checkMaintenance() error {
	if !v.agent.settings.Load().config.Maintenance.Enabled {
		return scenario.Errorf(control.CodeMaintenanceOff, "this bypasses signatures, so it needs enabled = true under [maintenance]")
	}
	return nil
}

// client has a space, like no name that the access rules admit.
func (v *visit) client() string { return fmt.Sprint("local ", v.number) }

// call hands a call to the engine, which bounds it.
func (v *visit) call(call session.Call) session.Outcome {
	outcome := make(chan session.Outcome, 1)
	call.Caller.Owner = session.Owner{Client: v.client(), User: v.user}
	call.Patience = v.patience
	call.Reply = func(o session.Outcome) { outcome <- o }
	v.agent.engine.Submit(&call)
	return <-outcome
}

// findCard takes part of a reader's name, or nothing where there is one card.
func (a *Agent) findCard(reader string) (session.CardView, error) {
	var found []session.CardView
	var names []string
	for _, view := range a.engine.Cards() {
		if view.Reader == reader {
			return view, nil
		}
		if strings.Contains(strings.ToLower(view.Reader), strings.ToLower(reader)) {
			found, names = append(found, view), append(names, view.Reader)
		}
	}
	if len(found) == 0 {
		if err := a.checkReadersNamed(reader); err != nil {
			return session.CardView{}, err
		}
	}
	switch {
	case len(found) == 1:
		return found[0], nil
	case len(found) > 1:
		return session.CardView{}, malformed("there are cards in %q; choose one with --reader", names)
	case reader != "":
		return session.CardView{}, scenario.Errorf(scenario.CodeNoCard, "no reader named like %.64q holds a card", reader)
	}
	return session.CardView{}, scenario.Errorf(scenario.CodeNoCard, "no reader holds a card")
}

// checkReadersNamed keeps a reader that does not answer from passing for an empty one.
func (a *Agent) checkReadersNamed(part string) error {
	for _, name := range a.hardware.readerNames() {
		fault := a.hardware.faultOf(name)
		if fault != "" && strings.Contains(strings.ToLower(name), strings.ToLower(part)) {
			return scenario.Errorf(scenario.CodeNoCard, "%s: %s", name, fault)
		}
	}
	return nil
}

func (v *visit) idleTimeout() time.Duration {
	if v.loan != nil { // a test tool may think for long
		return max(time.Until(v.loan.until), time.Millisecond)
	}
	return v.agent.settings.Load().config.Maintenance.IdleTimeout.Duration
}

// giveAllBack comes before a caller takes anything anew. With one thing held at a time,
// no command can follow the event that reports its end.
func (v *visit) giveAllBack() {
	v.giveCardBack()
	v.endLoan()
}

func (v *visit) takeCardIn(reader, can string) error {
	v.giveAllBack()
	card, err := v.agent.findCard(reader)
	if err != nil {
		return err
	}
	return v.takeCard(card, can)
}

func (v *visit) takeCard(card session.CardView, can string) error {
	v.giveCardBack()
	idle := scenario.Scenario{TimeSpan: v.idleTimeout()}
	outcome := v.call(session.Call{Op: session.StartLocal, Handle: card.Handle, CAN: can, Scenario: idle})
	if outcome.Err != nil {
		return outcome.Err
	}
	if again, err := v.agent.findCard(card.Reader); err == nil && again.Handle == card.Handle { // its type may be known only now
		card = again
	}
	v.session = &localSession{id: outcome.SessionID, card: card}
	return nil
}

func (v *visit) run(timeSpan time.Duration, elements ...scenario.Element) session.Outcome {
	return v.call(session.Call{Op: session.RunLocal, Scenario: scenario.Scenario{SessionID: []byte(v.session.id), TimeSpan: timeSpan, Elements: elements}})
}

func (v *visit) giveCardBack() {
	if v.session == nil {
		return
	}
	v.run(0) // it may have ended already
	if v.session.announced {
		v.announce(api.MaintenanceEnded, v.session.card, "")
	}
	v.session = nil
}

func (v *visit) announce(topic api.EventTopic, card session.CardView, sessionID string) {
	v.agent.emit(topic, api.Parameters{CardHandle: card.Handle, CardType: string(card.Type), Reader: card.Reader, SessionID: sessionID, User: v.user})
}

func (v *visit) selfTest(request control.Request) (*control.SelfTest, error) {
	began := time.Now()
	if err := v.takeCardIn(request.Reader, ""); err != nil {
		return nil, err
	}
	defer v.giveCardBack()
	test := &control.SelfTest{Card: describeCard(v.session.card), Reset: time.Since(began)}
	test.Card.Locked, began = false, time.Now()
	outcome := v.run(v.idleTimeout(), selectRoot)
	if len(outcome.Results) == 0 {
		return nil, outcome.Err
	}
	test.Command, test.Status = time.Since(began), outcome.Results[0].Status().String()
	if atr, _ := apdu.ParseATR(v.session.card.ATR); atr.Contactless && v.session.card.Type == session.EGK {
		test.NoExtendedLength = v.run(v.idleTimeout(), describeRootExtended).Err != nil
	}
	return test, nil
}

func (v *visit) openCard(request control.Request) (*api.Card, error) {
	if err := v.checkMaintenance(); err != nil {
		return nil, err
	}
	if err := pace.CheckCAN(request.CAN); err != nil && request.CAN != "" {
		return nil, malformed("%v", err)
	}
	if err := v.takeCardIn(request.Reader, request.CAN); err != nil {
		return nil, err
	}
	v.session.announced = true
	v.announce(api.MaintenanceStarted, v.session.card, "")
	return new(describeCard(v.session.card)), nil
}

func (v *visit) transmit(command scenario.Command) ([]byte, error) {
	if v.session == nil {
		return nil, scenario.Errorf(scenario.CodeUnknownSession, "no card is open")
	}
	if err := cmp.Or(v.checkMaintenance(), command.Validate()); err != nil {
		return nil, err
	}
	v.agent.log.Info("local action", "user", v.user, "op", control.Transmit, "instruction", apdu.Instruction(command[0], command[1]))
	outcome := v.run(v.idleTimeout(), command)
	if len(outcome.Results) > 0 {
		return outcome.Results[0], nil
	}
	if !errors.Is(outcome.Err, scenario.CodeInvalidContent) {
		v.giveCardBack()
	}
	return nil, outcome.Err
}

func (v *visit) unlock(request control.Request) (*control.Lock, error) {
	if err := v.checkMaintenance(); err != nil {
		return nil, err
	}
	reader, _ := v.agent.findReader(request.Reader) // findCard says what is wrong
	if loan := v.agent.engine.LoanOf(reader); loan != nil {
		card, _ := v.agent.cardIn(reader)
		v.announce(api.SessionReleased, card, "") // the loan's own end names only its holder
		loan.Recall()
		return describeLock(session.CardView{Locked: true, Lock: loan.LockView}), nil
	}
	card, err := v.agent.findCard(request.Reader)
	if err != nil {
		return nil, err
	}
	outcome := v.call(session.Call{Op: session.Release, Handle: card.Handle})
	if outcome.Err != nil {
		return nil, outcome.Err
	}
	v.announce(api.SessionReleased, card, outcome.SessionID)
	return describeLock(card), nil
}

func describeLock(card session.CardView) *control.Lock {
	if !card.Locked {
		return nil
	}
	held := card.Lock
	lock := &control.Lock{Mandant: held.Mandant, User: held.User, Counter: held.Counter, Running: held.Deadline.IsZero()}
	if !held.Local {
		lock.Client = held.Client
	}
	if !lock.Running {
		lock.TimeLeft = max(time.Until(held.Deadline), 0)
	}
	return lock
}

package agent

import (
	"cmp"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"apdugate/agent/control"
	"apdugate/agent/internal/local"
	"apdugate/agent/internal/reach"
	"apdugate/scenario"
)

// controlIdle is how long a silent caller keeps its connection, and so a hold.
const controlIdle = 2 * time.Minute

// listenLocally goes on without the socket if it must: cards matter more than technicians.
func (a *Agent) listenLocally(ctx context.Context, workers *sync.WaitGroup) {
	listener, err := local.Listen(ctx, a.settings.Load().config.ControlSocket)
	if err != nil {
		a.log.Warn("there is no control socket, so the other apdugate commands cannot reach this agent", "error", err)
		return
	}
	workers.Go(func() { local.Serve(ctx, listener, a.serveCaller) })
}

// visit is one caller's stay on the control socket.
type visit struct {
	agent  *Agent
	caller *local.Caller
	number uint64
	user   string

	// stay ends when the caller hangs up, or is sent away. patience is for the request that is being served.
	stay, patience context.Context
	sendAway       context.CancelCauseFunc

	release func() // of a hold
	session *localSession
	loan    *loan
}

func (a *Agent) serveCaller(ctx context.Context, caller *local.Caller) {
	v := &visit{agent: a, caller: caller, number: a.visits.Add(1), release: func() {}}
	v.stay, v.sendAway = context.WithCancelCause(ctx)
	defer v.sendAway(nil)
	ctx, v.patience = v.stay, v.stay
	defer func() { v.release() }()
	defer v.endLoan()
	defer v.giveCardBack()
	for {
		request, ok := v.next(ctx)
		if !ok {
			return
		}
		var response control.Response
		err := v.admit(request)
		if err == nil && request.Op == control.Watch {
			v.giveCardBack() // it sends no more commands
			a.audience.serve(ctx, func(notice *control.Notice) bool { return caller.Answer(control.Response{Notice: notice}, nil) })
			return
		} else if err == nil {
			response, err = v.serve(ctx, request)
		}
		if !caller.Answer(response, err) {
			return
		}
	}
}

// next waits for a request. It tells a caller who holds a card why that ends.
func (v *visit) next(ctx context.Context) (control.Request, bool) {
	if v.session == nil && v.loan == nil {
		return v.caller.Next(ctx, controlIdle)
	}
	until, why := time.Now().Add(v.idleTimeout()), fmt.Sprintf("the card was given back after %v without a command", v.idleTimeout())
	if v.loan != nil {
		why = "the time for which the reader was lent is over"
	}
	var err error
	for {
		// A reload may switch maintenance off. Taken after the check, this would miss one in between.
		inForce := v.agent.settings.Load().inForce
		err = v.checkMaintenance()
		if err != nil || ctx.Err() != nil {
			break
		}
		if !time.Now().Before(until) || v.loan != nil && time.Now().After(v.loan.until) {
			err = scenario.Errorf(scenario.CodeTooLate, "%s", why)
			break
		}
		waiting, stop := context.WithCancel(ctx)
		unhook := context.AfterFunc(inForce, stop)
		request, ok := v.caller.Next(waiting, time.Until(until))
		unhook()
		if stop(); ok {
			return request, true
		}
	}
	if err = cmp.Or(err, context.Cause(ctx)); !errors.Is(err, context.Canceled) {
		v.caller.Answer(control.Response{}, err)
	}
	return control.Request{}, false
}

func (v *visit) admit(request control.Request) error {
	if v.user = v.caller.Name; v.caller.UID == 0 && request.SudoUser != "" {
		v.user = fmt.Sprintf("%.32s (as root)", request.SudoUser)
	}
	rights := v.agent.settings.Load().config.Control
	verb, groups := "act", rights.ActGroups
	if request.Op.OnlyReads() {
		verb, groups = "look", slices.Concat(rights.ReadGroups, rights.ActGroups)
	}
	if v.caller.IsAmong(groups) {
		return nil
	}
	v.agent.log.Warn("refused a local user", "user", v.user, "op", fmt.Sprintf("%.20s", request.Op))
	return scenario.Errorf(scenario.CodeNotAdmitted, "%s may not %s here: that takes root or one of the groups %q", v.user, verb, groups)
}

func (v *visit) serve(ctx context.Context, request control.Request) (response control.Response, err error) {
	switch request.Op {
	case control.GetStatus:
		return control.Response{Status: new(v.agent.localStatus())}, nil
	case control.GetSigner:
		return control.Response{Signer: v.agent.lastSignerChain()}, nil
	case control.Transmit:
		response.Answer, err = v.transmit(request.Command)
		return response, err
	case control.Lab:
		response.Lab, err = v.lab(ctx, request)
		return response, err
	case control.Lend:
		response.Loan, err = v.lend(request)
	case control.Hold:
		if err = v.hold(); err != nil { // the updater asks twice a second
			return response, err
		}
	case control.Reload:
		err = v.agent.options.Reload()
	case control.Identify:
		err = v.agent.showAllLights(ctx, request.Blink)
	case control.RunSelfTest:
		response.SelfTest, err = v.selfTest(request)
	case control.OpenCard:
		response.Card, err = v.openCard(request)
	case control.Unlock:
		response.Lock, err = v.unlock(request)
	default:
		return response, malformed("this agent does not know the operation %.40q", request.Op)
	}
	if err != nil {
		v.agent.log.Warn("local action failed", "user", v.user, "op", request.Op, "reason", scenario.MessageOf(err))
	} else {
		v.agent.log.Info("local action", "user", v.user, "op", request.Op, "reader", v.readerOf(request))
	}
	return response, err
}

func (v *visit) readerOf(request control.Request) string {
	if v.loan != nil {
		return v.loan.Reader
	} else if v.session != nil {
		return v.session.card.Reader
	}
	return request.Reader
}

func (v *visit) hold() error {
	release, err := v.agent.engine.Hold()
	if err == nil {
		v.release()
		v.release = release
	}
	return err
}

func (a *Agent) lastSignerChain() (chain [][]byte) {
	if credentials := a.lastSigner.Load(); credentials != nil {
		for _, cert := range append([]*x509.Certificate{credentials.Signer}, credentials.Intermediates...) {
			chain = append(chain, cert.Raw)
		}
	}
	return chain
}

func (a *Agent) localStatus() control.Status {
	settings := a.settings.Load()
	status := control.Status{
		Device: string(a.device), Version: a.options.Version, BootID: a.bootID, Uptime: time.Since(a.began), SettingsAge: time.Since(settings.read), Broker: a.linkState.view(),
		Readers: a.readers(), Certificates: settings.certificates, Update: a.updateState.Load(),
		Maintenance: settings.config.Maintenance.Enabled, Warnings: a.warnings(reach.Gap.CauseWithClient),
	}
	status.Environment = describeEnvironment()
	status.Files = settings.files
	status.Broker.WaitingEvents, status.Broker.DroppedEvents = a.spool.Backlog()
	for _, entry := range a.logbook.Recent() {
		if !slices.Contains(status.Warnings, entry.Text) {
			status.Errors = append(status.Errors, control.LoggedError(entry))
		}
	}
	return status
}

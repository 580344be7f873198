package agent

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"apdugate/agent/control"
	"apdugate/agent/internal/local"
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
	agent   *Agent
	caller  *local.Caller
	user    string
	release func() // of a hold
}

func (a *Agent) serveCaller(ctx context.Context, caller *local.Caller) {
	v := &visit{agent: a, caller: caller, release: func() {}}
	defer func() { v.release() }()
	for {
		request, ok := caller.Next(ctx, controlIdle)
		if !ok || !caller.Answer(v.serve(request)) {
			return
		}
	}
}

func (v *visit) serve(request control.Request) (response control.Response, err error) {
	if err := v.admit(request); err != nil {
		return response, err
	}
	switch request.Op {
	case control.GetStatus:
		response.Status = new(v.agent.localStatus())
	case control.Reload:
		v.logAction(request.Op)
		err = v.agent.options.Reload()
	case control.Hold:
		err = v.hold()
	default:
		err = malformed("this agent does not know the operation %.40q", request.Op)
	}
	return response, err
}

func (v *visit) admit(request control.Request) error {
	if v.user = v.caller.Name; v.caller.UID == 0 && request.SudoUser != "" {
		v.user = fmt.Sprintf("%.32s (as root)", request.SudoUser)
	}
	rights := v.agent.settings.Load().config.Control
	verb, groups := "act", rights.ActGroups
	if request.Op == control.GetStatus {
		verb, groups = "look", slices.Concat(rights.ReadGroups, rights.ActGroups)
	}
	if v.caller.IsAmong(groups) {
		return nil
	}
	v.agent.log.Warn("refused a local user", "user", v.user)
	return scenario.Errorf(scenario.CodeNotAdmitted, "%s may not %s here: that takes root or one of the groups %q", v.user, verb, groups)
}

func (v *visit) logAction(op control.Op) { v.agent.log.Info("local action", "user", v.user, "op", op) }

func (v *visit) hold() error {
	release, err := v.agent.engine.Hold()
	if err == nil {
		v.release()
		v.release = release
		v.logAction(control.Hold)
	}
	return err
}

func (a *Agent) localStatus() control.Status {
	public := a.status()
	status := control.Status{
		Device: string(a.device), Version: a.options.Version, BootID: a.bootID, Uptime: time.Since(a.began),
		Broker: a.linkState.view(), Readers: []control.Reader{}, Update: a.updateState.Load(), Warnings: public.Warnings,
	}
	for _, reader := range public.Readers {
		status.Readers = append(status.Readers, control.Reader{Name: reader.Name, Card: reader.Card})
	}
	return status
}

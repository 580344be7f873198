package service

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"apdugate/agent/control"
	"apdugate/agent/internal/local"
	"apdugate/scenario"
)

// maxSilence is how long a silent caller keeps its connection, and so a hold.
const maxSilence = 2 * time.Minute

// connection is one caller on the control socket.
type connection struct {
	Parts
	caller *local.Caller
	// client has a space, like no name that the access rules admit.
	client string
	user   string

	// open ends when the caller hangs up, or is sent away.
	open     context.Context
	sendAway context.CancelCauseFunc
	// patience is for the request that is being served.
	patience context.Context

	releaseHold func()
	session     *localSession
	loan        *loan
}

func (s *Service) serveCaller(ctx context.Context, caller *local.Caller) {
	c := &connection{
		Parts:       s.parts,
		caller:      caller,
		client:      fmt.Sprint("local ", s.connections.Add(1)),
		releaseHold: func() {},
	}
	c.open, c.sendAway = context.WithCancelCause(ctx)
	c.patience = c.open
	defer c.close()
	for {
		request, ok := c.next()
		if !ok || !c.answer(request) {
			return
		}
	}
}

func (c *connection) close() {
	c.giveAllBack()
	c.releaseHold()
	c.sendAway(nil)
}

// answer reports whether the connection goes on.
func (c *connection) answer(request control.Request) bool {
	if err := c.admit(request); err != nil {
		return c.caller.Answer(control.Response{}, err)
	}
	if request.Op == control.Watch {
		c.watch()
		return false
	}
	return c.caller.Answer(c.serve(request))
}

func (c *connection) watch() {
	c.giveCardBack() // it sends no more commands
	c.Watchers.Serve(c.open, func(notice *control.Notice) bool {
		return c.caller.Answer(control.Response{Notice: notice}, nil)
	})
}

// next waits for a request. It tells a caller who holds a card why that ends.
func (c *connection) next() (control.Request, bool) {
	if c.session == nil && c.loan == nil {
		return c.caller.Next(c.open, maxSilence)
	}
	request, err := c.nextWhileHolding()
	if err != nil && !errors.Is(err, context.Canceled) {
		c.caller.Answer(control.Response{}, err)
	}
	return request, err == nil
}

func (c *connection) nextWhileHolding() (control.Request, error) {
	idle := c.idleTimeout()
	until := time.Now().Add(idle)
	for {
		inForce := c.Settings.InForce() // a reload may switch maintenance off
		if err := c.checkMaintenance(); err != nil {
			return control.Request{}, err
		}
		isOver := !time.Now().Before(until)
		switch {
		case c.open.Err() != nil:
			return control.Request{}, context.Cause(c.open)
		case c.loan != nil && (isOver || time.Now().After(c.loan.until)):
			return control.Request{}, errLoanOver
		case isOver:
			return control.Request{}, scenario.Errorf(scenario.CodeTooLate,
				"the card was given back after %v without a command", idle)
		}
		if request, ok := c.nextWithin(inForce, until); ok {
			return request, nil
		}
	}
}

func (c *connection) nextWithin(inForce context.Context, until time.Time) (control.Request, bool) {
	waiting, stop := context.WithCancel(c.open)
	defer stop()
	unhook := context.AfterFunc(inForce, stop)
	defer unhook()
	return c.caller.Next(waiting, time.Until(until))
}

func (c *connection) admit(request control.Request) error {
	c.user = c.caller.Name
	if c.caller.UID == 0 && request.SudoUser != "" {
		c.user = fmt.Sprintf("%.32s (as root)", request.SudoUser)
	}
	rights := c.Settings.Config().Control
	verb := "act"
	groups := rights.ActGroups
	if request.Op.OnlyReads() {
		verb = "look"
		groups = slices.Concat(rights.ReadGroups, rights.ActGroups)
	}
	if c.caller.IsAmong(groups) {
		return nil
	}
	c.Log.Warn("refused a local user", "user", c.user, "op", fmt.Sprintf("%.20s", request.Op))
	return scenario.Errorf(scenario.CodeNotAdmitted,
		"%s may not %s here: that takes root or one of the groups %q", c.user, verb, groups)
}

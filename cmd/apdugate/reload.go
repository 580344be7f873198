package main

import (
	"context"

	"apdugate/agent/control"
	"apdugate/cmd/apdugate/internal/agentctl"
)

type reloadCommand struct{}

func (reloadCommand) Help() string {
	return `It ends no session. If anything is wrong, it says what, and the old settings stay in force.

Example:

    sudo apdugate reload`
}

func (reloadCommand) Run(ctx context.Context, p *program) error {
	_, err := p.agent().Ask(ctx, control.Request{Op: control.Reload}, agentctl.ReloadTimeout)
	return err
}

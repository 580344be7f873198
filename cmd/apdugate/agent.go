package main

import (
	"context"
	"errors"
	"time"

	"apdugate/agent/config"
	"apdugate/agent/control"
	"apdugate/cmd/internal/cli"
	"apdugate/scenario"
)

// configOrDefaults lets a running agent be reached after someone has broken its file.
func (p *program) configOrDefaults() *config.Config {
	if cfg, err := config.Load(p.Config); err == nil {
		return cfg
	}
	return config.Defaults()
}

func (p *program) ask(ctx context.Context, request control.Request, patience time.Duration) (control.Response, error) {
	response, err := control.Ask(ctx, p.configOrDefaults().ControlSocket, request, patience)
	return response, p.explain(err)
}

func (p *program) askStatus(ctx context.Context) (*control.Status, error) {
	response, err := p.ask(ctx, control.Request{Op: control.GetStatus}, askPatience)
	return response.Status, err
}

// explain turns the socket's errors into what a person can act on.
func (p *program) explain(err error) error {
	if errors.Is(err, control.ErrNotRunning) {
		if _, configErr := config.Load(p.Config); configErr != nil {
			return cli.Usage(configErr)
		}
	}
	switch {
	case errors.Is(err, control.ErrNotRunning), errors.Is(err, control.ErrNoAnswer):
		return cli.Hint(err, "see systemctl status apdugate")
	case errors.Is(err, scenario.CodeNotAdmitted):
		return cli.Hint(errors.New(scenario.MessageOf(err)), "run it with sudo")
	case err != nil:
		return errors.New(scenario.MessageOf(err))
	}
	return nil
}

type reloadCommand struct{}

func (reloadCommand) Help() string {
	return "It ends no session. If anything is wrong, it says what, and the old settings stay in force."
}

func (reloadCommand) Run(ctx context.Context, p *program) error {
	_, err := p.ask(ctx, control.Request{Op: control.Reload}, 6*askPatience)
	return err
}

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

// dial is for commands that make more than one request.
func (p *program) dial(ctx context.Context) (*control.Conn, error) {
	conn, err := control.Dial(ctx, p.configOrDefaults().ControlSocket)
	return conn, p.explain(err)
}

func (p *program) askOn(ctx context.Context, conn *control.Conn, request control.Request, patience time.Duration) (control.Response, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	response, err := conn.Do(ctx, request)
	return response, p.explain(err)
}

// cardPatience covers finding a card's type, PACE and two resets, each at its slowest.
func (p *program) cardPatience() time.Duration {
	return askPatience + 16*p.configOrDefaults().Cards.Timeout.Duration
}

// readerFlag chooses a card.
type readerFlag struct {
	Reader string `placeholder:"NAME" help:"Part of the reader's name, where several hold a card."`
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
		return cli.Hint(err, "sudo apdugate doctor says why")
	case errors.Is(err, scenario.CodeNotAdmitted):
		return cli.Hint(errors.New(scenario.MessageOf(err)), "run it with sudo")
	case errors.Is(err, control.CodeMaintenanceOff):
		return cli.Hint(errors.New(scenario.MessageOf(err)), "put that into %s, and run: sudo apdugate reload", p.Config)
	case errors.Is(err, scenario.CodeLocked):
		return cli.Hint(errors.New(scenario.MessageOf(err)), "apdugate status shows who holds it, and for how long")
	case err != nil:
		return errors.New(scenario.MessageOf(err))
	}
	return nil
}

type reloadCommand struct{}

func (reloadCommand) Help() string {
	return "It ends no session. If anything is wrong, it says what, and the old settings stay in force.\n\nExample:\n\n    sudo apdugate reload"
}

func (reloadCommand) Run(ctx context.Context, p *program) error {
	_, err := p.ask(ctx, control.Request{Op: control.Reload}, 6*askPatience)
	return err
}

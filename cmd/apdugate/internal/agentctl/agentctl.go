// Package agentctl is how a technician's commands reach the running agent.
//
// It finds the control socket through the configuration, bounds each request, and turns the
// socket's errors into ones that a person can act on. It also holds the two conversations that
// last: [Client.Watch] and [Loan.Serve].
package agentctl

import (
	"context"
	"errors"
	"time"

	"apdugate/agent/config"
	"apdugate/agent/control"
	"apdugate/cmd/internal/cli"
	"apdugate/scenario"
)

const (
	// AnswerTimeout bounds a question that the agent answers at once if it is well.
	AnswerTimeout = 5 * time.Second
	// ReloadTimeout leaves time to read every file of the configuration.
	ReloadTimeout = 6 * AnswerTimeout
)

// Client reads its configuration file anew for each connection.
type Client struct{ ConfigFile string }

// ConfigOrDefaults lets a running agent be reached after someone has broken its file.
func (c Client) ConfigOrDefaults() *config.Config {
	cfg, err := config.Load(c.ConfigFile)
	if err != nil {
		return config.Defaults()
	}
	return cfg
}

// CardTimeout covers finding a card's type, PACE and two resets, each at its slowest.
func (c Client) CardTimeout() time.Duration {
	return AnswerTimeout + 16*c.ConfigOrDefaults().Cards.Timeout.Duration
}

// Ask makes one request on a connection of its own.
func (c Client) Ask(ctx context.Context, request control.Request, timeout time.Duration) (control.Response, error) {
	response, err := control.Ask(ctx, c.ConfigOrDefaults().ControlSocket, request, timeout)
	return response, c.explain(err)
}

// Status asks for the agent's status.
func (c Client) Status(ctx context.Context) (*control.Status, error) {
	response, err := c.Ask(ctx, control.Request{Op: control.GetStatus}, AnswerTimeout)
	return response.Status, err
}

// Conn is for commands that make more than one request.
type Conn struct {
	client Client
	socket *control.Conn
}

// Dial connects to the agent.
func (c Client) Dial(ctx context.Context) (*Conn, error) {
	socket, err := control.Dial(ctx, c.ConfigOrDefaults().ControlSocket)
	if err != nil {
		return nil, c.explain(err)
	}
	return &Conn{client: c, socket: socket}, nil
}

// Ask makes one request.
func (c *Conn) Ask(ctx context.Context, request control.Request, timeout time.Duration) (control.Response, error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	response, err := c.socket.Do(ctx, request)
	return response, c.client.explain(err)
}

// Close lets go of whatever the connection holds.
func (c *Conn) Close() { c.socket.Close() }

func (c Client) explain(err error) error {
	if err == nil {
		return nil
	}
	if errors.Is(err, control.ErrNotRunning) {
		if _, configErr := config.Load(c.ConfigFile); configErr != nil {
			return cli.Usage(configErr)
		}
	}
	withoutCode := errors.New(scenario.MessageOf(err))
	switch {
	case errors.Is(err, control.ErrNotRunning), errors.Is(err, control.ErrNoAnswer):
		return cli.Hint(err, "sudo apdugate doctor says why")
	case errors.Is(err, scenario.CodeNotAdmitted):
		return cli.Hint(withoutCode, "run it with sudo")
	case errors.Is(err, control.CodeMaintenanceOff):
		return cli.Hint(withoutCode, "put that into %s, and run: sudo apdugate reload", c.ConfigFile)
	case errors.Is(err, scenario.CodeLocked):
		return cli.Hint(withoutCode, "apdugate status shows who holds it, and for how long")
	}
	return withoutCode
}

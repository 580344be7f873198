package agentctl

import (
	"context"
	"time"

	"apdugate/agent/control"
)

const redialEvery = 500 * time.Millisecond

// Watch hands each notice to show until ctx ends, and goes on across a restart of the agent.
// It fails only if the agent cannot be reached at first, and otherwise calls started.
func (c Client) Watch(ctx context.Context, started func(), show func(control.Notice)) error {
	conn, err := c.subscribe(ctx)
	if err != nil {
		return err
	}
	started()
	for {
		conn.showNotices(ctx, show)
		conn.Close()
		if ctx.Err() != nil {
			return nil //nolint:nilerr // that is how watching ends
		}
		show(agentNotice("it has gone; waiting for it"))
		conn = c.resubscribe(ctx)
		if conn == nil {
			return nil
		}
		show(agentNotice("it is back"))
	}
}

func (c Client) subscribe(ctx context.Context) (*Conn, error) {
	conn, err := c.Dial(ctx)
	if err != nil {
		return nil, err
	}
	if _, err := conn.Ask(ctx, control.Request{Op: control.Watch}, AnswerTimeout); err != nil {
		conn.Close()
		return nil, err
	}
	return conn, nil
}

// resubscribe returns nil if ctx ends first.
func (c Client) resubscribe(ctx context.Context) *Conn {
	for ctx.Err() == nil {
		time.Sleep(redialEvery)
		if conn, err := c.subscribe(ctx); err == nil {
			return conn
		}
	}
	return nil
}

func (c *Conn) showNotices(ctx context.Context, show func(control.Notice)) {
	for ctx.Err() == nil {
		response, err := c.socket.Next(ctx)
		if err != nil || response.Notice == nil {
			return
		}
		show(*response.Notice)
	}
}

func agentNotice(text string) control.Notice {
	return control.Notice{Time: time.Now(), Kind: control.AgentNotice, Text: text}
}

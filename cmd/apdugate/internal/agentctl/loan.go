package agentctl

import (
	"context"
	"errors"
	"net"
	"time"

	"apdugate/agent/control"
	"apdugate/drivers/seacl"
	"apdugate/scenario"
)

// Loan is a reader that the agent keeps for a test tool, until the connection closes.
type Loan struct {
	control.Loan
	conn *Conn
}

// Borrow asks for a reader. A duration of zero is the longest that the agent allows.
func (c *Conn) Borrow(ctx context.Context, reader string, contactless bool, duration time.Duration) (*Loan, error) {
	request := control.Request{Op: control.Lend, Reader: reader, Duration: duration, Contactless: contactless}
	response, err := c.Ask(ctx, request, c.client.CardTimeout())
	if err != nil {
		return nil, err
	}
	return &Loan{Loan: *response.Loan, conn: c}, nil
}

// Serve passes the tool's requests to the agent. It says why the loan has ended, unless ctx has.
func (l *Loan) Serve(ctx context.Context, tool net.Conn) (reason string, err error) {
	err = l.relay(ctx, tool)
	switch {
	case ctx.Err() != nil:
		return "", nil //nolint:nilerr // an interrupt is how a technician takes the reader back
	case errors.Is(err, scenario.CodeTooLate):
		return scenario.MessageOf(err), nil
	case err == nil:
		return "the tool has disconnected", nil
	}
	return "", l.conn.client.explain(err)
}

func (l *Loan) relay(ctx context.Context, tool net.Conn) error {
	agent := l.conn.socket
	lending, end := context.WithCancelCause(ctx)
	defer end(nil)
	responses := make(chan *seacl.Response, 1)
	go func() { // it also hears when the agent ends the loan unasked
		for {
			response, err := agent.Next(lending)
			if err != nil {
				end(err)
				return
			}
			responses <- response.Lab
		}
	}()
	forward := func(ctx context.Context, request seacl.Request, data []byte) (string, error) {
		deadline, _ := ctx.Deadline()
		agent.Send(control.Request{Op: control.Lab, Lab: request, Command: data, Duration: time.Until(deadline)})
		select {
		case response := <-responses: // even past the deadline, or it would be taken for the next one's
			return response.Response, response.Err()
		case <-lending.Done():
			return "", context.Cause(lending)
		}
	}
	return seacl.Serve(lending, tool, l.nameForTool(), forward)
}

func (l *Loan) nameForTool() string {
	if l.Contactless {
		return seacl.ContactlessPrefix + l.Reader
	}
	return seacl.ContactPrefix + l.Reader
}

package seacl

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"time"

	"apdugate/internal/quickack"
)

// grace is how long past a command's timeout its client has to say so.
const grace = 2 * time.Second

// ErrNotSent is wrapped by an error of [Peer.Do] after which the client has surely not seen the command.
var ErrNotSent = errors.New("the command was not sent")

// Peer is the server's end of one connection. It is safe for concurrent use.
type Peer struct {
	// Name is what the client called itself, in printable ASCII.
	Name string

	conn  net.Conn
	alive context.Context
	end   context.CancelCauseFunc
	// turn is held from a command to its response, even if nobody waits for that any more.
	turn    chan struct{}
	awaited chan awaited
}

type awaited struct {
	response chan Response
	overdue  *time.Timer
}

// Accept waits for a new client's name. After an error conn is closed.
func Accept(ctx context.Context, conn net.Conn) (*Peer, error) {
	ctx, cancel := context.WithTimeout(ctx, stallLimit)
	defer cancel()
	stop := context.AfterFunc(ctx, func() { conn.Close() })
	p := &Peer{conn: quickack.Wrap(conn), turn: make(chan struct{}, 1), awaited: make(chan awaited, 1)}
	name, err := readFrame(p.conn, maxName)
	if !stop() || err != nil {
		conn.Close()
		return nil, fmt.Errorf("the client gave no name: %w", cmp.Or(ctx.Err(), err))
	}
	p.Name = asASCII(string(name))
	p.alive, p.end = context.WithCancelCause(context.Background())
	go p.listen()
	return p, nil
}

// listen also notices an idle client that leaves, or speaks unasked.
func (p *Peer) listen() {
	for p.alive.Err() == nil {
		body, err := readFrame(p.conn, maxMessage)
		if errors.Is(err, io.EOF) {
			p.drop(ErrClientClosed, "the client has disconnected")
			return
		} else if err != nil {
			p.drop(ErrNetwork, err.Error())
			return
		}
		response, err := decode[Response](body, "response")
		select {
		case command := <-p.awaited:
			command.overdue.Stop()
			if err != nil {
				p.drop(ErrJSONParsing, err.Error())
				return
			}
			response.ServerCode = 0 // that one is ours to set
			command.response <- response
			<-p.turn
		default:
			p.drop(ErrInvalidState, "the client spoke unasked")
		}
	}
}

func (p *Peer) drop(code Code, why string) {
	p.end(&Error{ServerLayer, code, why})
	p.conn.Close()
}

// Gone is closed when the connection has ended.
func (p *Peer) Gone() <-chan struct{} { return p.alive.Done() }

// Close asks an idle client to disconnect, and hangs up.
func (p *Peer) Close() {
	select {
	case p.turn <- struct{}{}:
		defer time.AfterFunc(grace, func() { p.conn.Close() }).Stop()
		_ = writeMessage(p.conn, Command{Request: Disconnect, Timeout: grace.Milliseconds()}) // it may be gone
	default:
	}
	p.drop(ErrClientClosed, "the connection was closed")
}

// Do sends one command and returns the response's data. The error is ctx's or an
// [*Error]. A client that stays silent past the timeout is dropped.
func (p *Peer) Do(ctx context.Context, request Request, data []byte, timeout time.Duration) (string, error) {
	if err := p.takeTurn(ctx); err != nil {
		return "", fmt.Errorf("%w: %w", ErrNotSent, err)
	}
	timeout = max(timeout, time.Millisecond)
	giveUp := func() { p.drop(ErrTimeout, "the client did not answer within "+timeout.String()) }
	command := awaited{make(chan Response, 1), time.AfterFunc(timeout+grace, giveUp)}
	p.awaited <- command
	go func() { // so that ctx also ends the wait for a client that does not read
		if err := writeMessage(p.conn, Command{fmt.Sprintf("%X", data), request, timeout.Milliseconds()}); err != nil {
			p.drop(ErrNetwork, err.Error())
		}
	}()
	select {
	case response := <-command.response:
		return response.Response, response.Err()
	case <-ctx.Done():
		return "", ctx.Err()
	case <-p.alive.Done():
		command.overdue.Stop()
		if len(command.response) > 0 { // it answered, and then left
			response := <-command.response
			return response.Response, response.Err()
		}
		return "", context.Cause(p.alive)
	}
}

func (p *Peer) takeTurn(ctx context.Context) error {
	if err := cmp.Or(context.Cause(p.alive), ctx.Err()); err != nil {
		return err
	}
	select {
	case p.turn <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	case <-p.alive.Done():
		return context.Cause(p.alive)
	}
}

// Package control is how programs on a gateway talk to its running agent.
//
// The agent listens on a Unix socket. Each side writes one JSON object a line,
// and each request gets one response. The kernel says who is calling, and that
// decides whether they may read, act or neither. Whatever a connection holds is
// let go when it closes.
package control

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"syscall"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/internal/socket"
	"apdugate/drivers/seacl"
	"apdugate/scenario"
)

// MaxLine bounds a request or a response.
const MaxLine = 1 << 20

// Op names an operation.
type Op string

// These operations need the right to read.
const (
	GetStatus Op = "status"
	// GetSigner returns the certificates of the last signer, whether or not it was accepted.
	GetSigner Op = "signer"
	// Watch is answered with an empty response, and then with notices for as long as the connection lasts.
	Watch Op = "watch"
)

// OnlyReads reports whether the right to read is enough.
func (op Op) OnlyReads() bool { return op == GetStatus || op == GetSigner || op == Watch }

// These operations need the right to act.
const (
	// Reload reads the configuration again.
	Reload Op = "reload"
	// Hold keeps card sessions from starting, or fails with [scenario.CodeLocked] while one runs.
	Hold Op = "hold"
	// Identify has all LEDs shine or blink for a while.
	Identify    Op = "identify"
	RunSelfTest Op = "selftest"
)

// These operations also need [maintenance] to be enabled.
const (
	// OpenCard locks a card for Transmit. If the caller then stays silent for too
	// long, it gets [scenario.CodeTooLate] unasked, and the connection ends.
	OpenCard Op = "open"
	Transmit Op = "transmit"
	// Lend keeps a reader for Lab requests, for Duration at most. Then the caller
	// gets [scenario.CodeTooLate] unasked, and the connection ends.
	Lend Op = "lend"
	// Lab carries out one of a test tool's requests.
	Lab Op = "lab"
	// Unlock ends whichever session holds a card.
	Unlock Op = "unlock"
)

// CodeMaintenanceOff is the refusal of those.
const CodeMaintenanceOff scenario.Code = 9004

// Request is what a caller sends.
type Request struct {
	Op Op `json:"op"`
	// SudoUser is who ran sudo. It is believed of root alone, and only for the log.
	SudoUser string `json:"sudoUser,omitempty"`
	// Reader is part of a reader's name. It may be empty where there is one card.
	Reader  string `json:"reader,omitempty"`
	CAN     string `json:"can,omitempty"`
	Command []byte `json:"command,omitempty"`
	Blink   bool   `json:"blink,omitempty"`
	// Contactless is for Lend, since an empty USB reader does not show that it is.
	Contactless bool `json:"contactless,omitempty"`
	// Lab comes with its data in Command, and its timeout in Duration.
	Lab      seacl.Request `json:"lab,omitempty"`
	Duration time.Duration `json:"duration,omitempty"`
}

// Response is what the agent answers.
type Response struct {
	Code    scenario.Code `json:"code,omitempty"`
	Message string        `json:"message,omitempty"`

	Status *Status `json:"status,omitempty"`
	// Signer holds DER, the signer's own first.
	Signer   [][]byte        `json:"signer,omitempty"`
	Notice   *Notice         `json:"notice,omitempty"`
	SelfTest *SelfTest       `json:"selfTest,omitempty"`
	Card     *api.Card       `json:"card,omitempty"`
	Answer   []byte          `json:"answer,omitempty"`
	Loan     *Loan           `json:"loan,omitempty"`
	Lab      *seacl.Response `json:"lab,omitempty"`
	// Lock is the one that Unlock has ended.
	Lock *Lock `json:"lock,omitempty"`
}

// Errors of [Dial] and [Conn.Do].
var (
	ErrNotRunning = errors.New("the agent is not running")
	ErrNoAnswer   = errors.New("the agent does not answer")
)

// Conn is a connection to the agent, for one goroutine at a time.
type Conn struct {
	socket net.Conn
	lines  *bufio.Scanner
}

// Dial connects to the agent's socket.
func Dial(ctx context.Context, path string) (*Conn, error) {
	conn, err := socket.Dial(ctx, path)
	if errors.Is(err, syscall.ENOENT) || errors.Is(err, syscall.ECONNREFUSED) {
		return nil, fmt.Errorf("%w: nothing listens on %s", ErrNotRunning, path)
	} else if err != nil {
		return nil, err
	}
	c := &Conn{socket: conn, lines: bufio.NewScanner(conn)}
	c.lines.Buffer(nil, MaxLine)
	return c, nil
}

// Close lets go of whatever the connection holds.
func (c *Conn) Close() { c.socket.Close() }

// Do sends a request. A refusal is a [*scenario.Error]. After any other error the connection is of no use.
func (c *Conn) Do(ctx context.Context, request Request) (Response, error) {
	defer c.boundBy(ctx)()
	c.Send(request)
	return c.Next(ctx)
}

// Send is half of Do, and may be called while another goroutine waits in [Conn.Next], which tells of any failure.
func (c *Conn) Send(request Request) {
	request.SudoUser = os.Getenv("SUDO_USER")
	_ = json.NewEncoder(c.socket).Encode(request) // an agent that has hung up may have said why
}

// Next waits for one more response.
func (c *Conn) Next(ctx context.Context) (response Response, err error) {
	defer c.boundBy(ctx)()
	if !c.lines.Scan() {
		return response, fmt.Errorf("%w: %w", ErrNoAnswer, cmp.Or(ctx.Err(), c.lines.Err(), io.EOF))
	}
	if err = json.Unmarshal(c.lines.Bytes(), &response); err == nil && response.Code != 0 {
		err = &scenario.Error{Code: response.Code, Message: response.Message}
	}
	return response, err
}

func (c *Conn) boundBy(ctx context.Context) (stop func() bool) {
	return context.AfterFunc(ctx, func() { _ = c.socket.SetDeadline(time.Now()) })
}

// Ask makes one request on a connection of its own, and waits for at most patience.
func Ask(ctx context.Context, path string, request Request, patience time.Duration) (Response, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	c, err := Dial(ctx, path)
	if err != nil {
		return Response{}, err
	}
	defer c.Close()
	return c.Do(ctx, request)
}

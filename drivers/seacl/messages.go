// Package seacl speaks GlobalPlatform's SE Abstract Communication Layer over TCP, at both ends.
//
// The secure element is the protocol's client: it connects, says its name, and
// then answers one command after another ([Serve]). The test tool is the server
// ([Accept]). [Driver] is a server that makes each client a reader.
//
// The protocol has neither encryption nor authentication.
package seacl

import (
	"errors"
	"fmt"
	"strings"

	"apdugate/scenario/text"
)

// DefaultAddress has the reference server's port.
const DefaultAddress = "127.0.0.1:62111"

// A client's name starts with its kind of interface.
const (
	ContactPrefix     = "client_contact - "
	ContactlessPrefix = "client_contactless - "
	EventsPrefix      = "client_events - "
)

// Request is a kind of command.
type Request int

// The requests. 0, 4 and 5 are reserved.
const (
	Diagnose   Request = 1
	Disconnect Request = 2
	Echo       Request = 3
)

// The requests that concern the card and the radio.
const (
	Transmit Request = iota + 6
	TransmitA
	TransmitB
	TransmitF
	ColdReset
	WarmReset
	FieldOff
	FieldOn
	PollA
	PollB
	PollF
	PollAll
	Deactivate
	Activate
	GetNotifications
	ClearNotifications
)

// Command is a server's message.
type Command struct {
	// Data is hex.
	Data    string  `json:"data"`
	Request Request `json:"request"`
	// Timeout is in milliseconds.
	Timeout int64 `json:"timeout"`
}

// Response is a client's message, with its members in the specification's order.
type Response struct {
	ClientDescription   string `json:"client_description"`
	CardCode            Code   `json:"err_card_code"`
	CardDescription     string `json:"err_card_description"`
	ClientCode          Code   `json:"err_client_code"`
	ServerCode          Code   `json:"err_server_code"`
	ServerDescription   string `json:"err_server_description"`
	TerminalCode        Code   `json:"err_terminal_code"`
	Response            string `json:"response"`
	TerminalDescription string `json:"terminal_description"`
}

// Code is an error code. It is itself an error, for [errors.Is].
type Code int

// The codes.
const (
	ErrTimeout Code = -1 - iota
	ErrNetwork
	ErrClientClosed
	ErrInvalidState
	ErrInvalidRequest
	ErrJSONParsing
	ErrInvalidTerminal
)

func (c Code) Error() string { return fmt.Sprint("error ", int(c)) }

// Layer is where an error arose.
type Layer string

// The layers.
const (
	ServerLayer   Layer = "server"
	ClientLayer   Layer = "client"
	TerminalLayer Layer = "terminal"
	CardLayer     Layer = "card"
)

// Error is a failure on one layer. It unwraps to its code.
type Error struct {
	Layer       Layer
	Code        Code
	Description string
}

// Errorf returns an [*Error] of this layer.
func (l Layer) Errorf(code Code, format string, args ...any) error {
	return &Error{l, code, fmt.Sprintf(format, args...)}
}

func (e *Error) Error() string {
	return fmt.Sprintf("%.200s (%s error %d)", text.Printable(e.Description), e.Layer, int(e.Code))
}

func (e *Error) Unwrap() error { return e.Code }

type layerFields struct {
	layer       Layer
	code        *Code
	description *string
}

func (r *Response) layers() []layerFields {
	return []layerFields{
		{ServerLayer, &r.ServerCode, &r.ServerDescription}, {ClientLayer, &r.ClientCode, &r.ClientDescription},
		{TerminalLayer, &r.TerminalCode, &r.TerminalDescription}, {CardLayer, &r.CardCode, &r.CardDescription},
	}
}

// NewResponse puts an error on its layer. One that is no [*Error] is the terminal's.
func NewResponse(data string, err error) Response {
	failure, ok := errors.AsType[*Error](err)
	if err != nil && !ok {
		failure = &Error{TerminalLayer, ErrInvalidTerminal, err.Error()}
	}
	r := Response{Response: asASCII(data)}
	for _, fields := range r.layers() {
		*fields.description = "OK"
		if failure != nil && failure.Layer == fields.layer {
			*fields.code = failure.Code
			*fields.description = asASCII(failure.Description)
			r.Response = ""
		}
	}
	return r
}

// Err returns the outermost [*Error], or nil.
func (r Response) Err() error {
	for _, fields := range r.layers() {
		if *fields.code != 0 {
			return &Error{fields.layer, *fields.code, *fields.description}
		}
	}
	return nil
}

func asASCII(s string) string {
	return strings.Map(func(r rune) rune {
		if r < ' ' || r > '~' {
			return '?'
		}
		return r
	}, s)
}

package door

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"apdugate/scenario"
	"apdugate/scenario/apdu"
	"apdugate/scenario/applets"
)

// Errors of a [Terminal]. Any other status word comes as an [applets.Refusal].
// The card sends status words in the clear, so only a success is authentic.
var (
	ErrNoApplet = errors.New("the card has no door applet")
	ErrWrongKey = errors.New("the card does not understand the command; the key is probably wrong")
	ErrNotAdmin = errors.New("the card does not accept the admin identity")
	ErrNotFound = errors.New("the card does not have this identity")
	ErrFull     = errors.New("the card's table is full")
	ErrForged   = errors.New("the response is not for this command: it was replayed or changed")
)

// Terminal talks to one card, for one goroutine at a time.
//
// A command needs a nonce from the card, so each round trip also fetches the one
// for the next. The first operation costs two round trips, and every other one.
type Terminal struct {
	card       applets.Runner
	key, admin Token
	random     io.Reader

	nonce []byte // nil while we have none
	last  bool
}

// NewTerminal returns one. The admin identity may be zero for [Terminal.ShouldOpen] and [Terminal.Admits].
func NewTerminal(card applets.Runner, key, admin Token) *Terminal {
	return &Terminal{card: card, key: key, admin: admin, random: rand.Reader}
}

// Last says that the next operation is the last, which then also gives the card back if it can.
func (t *Terminal) Last() *Terminal {
	t.last = true
	return t
}

// call is a wrapped command, with what its response has to look like.
type call struct {
	command       scenario.Command
	responseNonce []byte
	size          int
}

func (t *Terminal) wrap(commandNonce []byte, inner apdu.Command) call {
	c := call{responseNonce: make([]byte, 2), size: inner.Ne}
	_, _ = io.ReadFull(t.random, c.responseNonce) // crypto/rand does not fail
	inner.CLA = innerClass
	if inner.INS == insShouldOpenGlobal {
		inner.Ne = 0 // the specification gives it no Le
	}
	sealed := seal(t.key, slices.Concat(commandNonce, c.responseNonce, inner.Bytes()))
	c.command = append(scenario.Command{wrapperClass}, sealed...)
	return c
}

func (t *Terminal) unwrap(c call, response apdu.Response) ([]byte, error) {
	if len(response.Data()) != wrapperSize {
		return nil, ErrForged
	}
	message := unseal(t.key, response.Data())
	if !bytes.HasPrefix(message, c.responseNonce) || !isPadding(message[2+c.size:]) {
		return nil, ErrForged
	}
	return message[2 : 2+c.size], nil
}

func (t *Terminal) nonceCall() call {
	return t.wrap([]byte{0, 0}, apdu.Command{INS: insGetNonce, Ne: 2})
}

func (t *Terminal) begin(ctx context.Context) (err error) {
	ask := t.nonceCall()
	selectApplet := scenario.Command(apdu.Command{INS: 0xA4, P1: 0x04, Data: []byte(AID)}.Bytes())
	results, err := applets.Run(ctx, t.card, false, scenario.Scenario7816{selectApplet, ask.command})
	if refusal, refused := errors.AsType[applets.Refusal](err); refused {
		return fmt.Errorf("%w: %w", []error{ErrNoApplet, ErrWrongKey}[len(results)], refusal)
	} else if err == nil {
		t.nonce, err = t.unwrap(ask, results[1])
	}
	return err
}

var refusals = map[apdu.Status]error{swWrongData: ErrNotAdmin, swNotFound: ErrNotFound, swFull: ErrFull}

// do runs one instruction. last is whether it ends an operation.
func (t *Terminal) do(ctx context.Context, last bool, inner apdu.Command) ([]byte, error) {
	if t.nonce == nil {
		if err := t.begin(ctx); err != nil {
			return nil, err
		}
	}
	c := t.wrap(t.nonce, inner)
	ask := t.nonceCall()
	batch := scenario.Scenario7816{scenario.Expect{apdu.OK, swWrongData, swNotFound, swFull}, c.command}
	last = last && t.last
	if !last {
		batch = append(batch, scenario.Expect{apdu.OK}, ask.command)
	}
	results, err := applets.Run(ctx, t.card, last, batch)
	t.nonce = nil
	if len(results) == 0 {
		return nil, err
	} else if len(results) == 2 {
		t.nonce, _ = t.unwrap(ask, results[1]) // without it, the next operation begins anew
	}
	if refusal := refusals[results[0].Status()]; refusal != nil {
		return nil, refusal
	}
	return t.unwrap(c, results[0])
}

func (t *Terminal) asAdmin(ins byte, responseSize int, data ...[]byte) apdu.Command {
	return apdu.Command{INS: ins, Data: slices.Concat(t.admin[:], slices.Concat(data...)), Ne: responseSize}
}

func (t *Terminal) order(ctx context.Context, inner apdu.Command) error {
	_, err := t.do(ctx, true, inner)
	return err
}

func (t *Terminal) askByte(ctx context.Context, last bool, inner apdu.Command) (byte, error) {
	data, err := t.do(ctx, last, inner)
	if err != nil {
		return 0, err
	}
	return data[0], nil
}

// ShouldOpen reports whether this identity's own entry admits it on that day.
func (t *Terminal) ShouldOpen(ctx context.Context, identity Token, day time.Weekday) (bool, error) {
	answer, err := t.askByte(ctx, true, apdu.Command{INS: insShouldOpen, P1: numberOf(day), Data: identity[:], Ne: 1})
	return answer == 1, err
}

// ShouldOpenForAll reports whether everyone may enter on that day.
func (t *Terminal) ShouldOpenForAll(ctx context.Context, day time.Weekday) (bool, error) {
	answer, err := t.askByte(ctx, true, apdu.Command{INS: insShouldOpenGlobal, P1: numberOf(day), Ne: 1})
	return answer == 1, err
}

// Admits is a lock's question: whether the identity's own entry or global access opens it.
func (t *Terminal) Admits(ctx context.Context, identity Token, day time.Weekday) (bool, error) {
	last := t.last
	t.last = false
	opens, err := t.ShouldOpen(ctx, identity, day)
	t.last = last
	if opens || err != nil {
		return opens, err
	}
	return t.ShouldOpenForAll(ctx, day)
}

// Grant adds an entry, or replaces that identity's weekdays.
func (t *Terminal) Grant(ctx context.Context, entry Entry) error {
	return t.order(ctx, t.asAdmin(insPut, 0, entry.Identity[:], []byte{byte(entry.Weekdays)}))
}

// Revoke removes an identity.
func (t *Terminal) Revoke(ctx context.Context, identity Token) error {
	return t.order(ctx, t.asAdmin(insRemove, 0, identity[:]))
}

// RevokeAll empties the table. Global access stays.
func (t *Terminal) RevokeAll(ctx context.Context) error {
	return t.order(ctx, t.asAdmin(insRemoveAll, 0))
}

// WeekdaysOf returns an identity's entry.
func (t *Terminal) WeekdaysOf(ctx context.Context, identity Token) (Weekdays, error) {
	mask, err := t.askByte(ctx, true, t.asAdmin(insGetWeekdays, 1, identity[:]))
	return Weekdays(mask), err
}

// Global returns the days on which everyone may enter.
func (t *Terminal) Global(ctx context.Context) (Weekdays, error) {
	mask, err := t.askByte(ctx, true, t.asAdmin(insGetGlobal, 1))
	return Weekdays(mask), err
}

// SetGlobal sets them.
func (t *Terminal) SetGlobal(ctx context.Context, days Weekdays) error {
	command := t.asAdmin(insSetGlobal, 0)
	command.P1 = byte(days)
	return t.order(ctx, command)
}

// List returns the entries, and how many the card can hold. It costs a round trip for each place.
func (t *Terminal) List(ctx context.Context) (entries []Entry, places int, err error) {
	size, err := t.do(ctx, false, t.asAdmin(insGetMaxSize, 2))
	if err != nil {
		return nil, 0, err
	}
	entries = []Entry{}
	places = int(binary.BigEndian.Uint16(size))
	for place := range places {
		command := t.asAdmin(insGetAt, 9)
		command.P1 = byte(place >> 8)
		command.P2 = byte(place)
		if row, err := t.do(ctx, place == places-1, command); err == nil {
			entries = append(entries, Entry{Token(row), Weekdays(row[8])})
		} else if !errors.Is(err, ErrNotFound) {
			return nil, 0, err
		}
	}
	return entries, places, nil
}

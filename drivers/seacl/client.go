package seacl

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"slices"
	"time"

	"apdugate/internal/quickack"
	"apdugate/scenario/text"
)

const (
	// defaultTimeout is for a command that names none, and maxTimeout cuts one down.
	defaultTimeout = 30 * time.Second
	maxTimeout     = 10 * time.Minute
)

// Terminal carries out the requests 1 and 6 to 19, and returns the response's data.
// Its context ends at the command's timeout. It is not called again before it has returned.
type Terminal func(ctx context.Context, request Request, data []byte) (string, error)

// Serve is the client's end. It returns nil once the server has asked for that or
// hung up between two commands, and else why it stopped. It closes conn.
func Serve(ctx context.Context, conn net.Conn, name string, terminal Terminal) error {
	ctx, cancel := context.WithCancelCause(ctx)
	c := client{terminal: terminal, turn: make(chan struct{}, 1)}
	defer func() { c.turn <- struct{}{} }()
	defer cancel(nil)
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	name = asASCII(name)
	err := writeFrame(conn, []byte(name[:min(len(name), maxName)]))
	for conn := quickack.Wrap(conn); err == nil; {
		var body []byte
		if body, err = readFrame(conn, maxMessage); err != nil {
			break
		}
		command, parseErr := decode[Command](body, "request")
		switch {
		case parseErr != nil:
			err = writeMessage(conn, NewResponse("", ClientLayer.Errorf(ErrJSONParsing, "%v", parseErr)))
		case command.Request == Disconnect:
			return nil
		default:
			err = writeMessage(conn, NewResponse(c.answer(ctx, command)))
		}
	}
	if err = cmp.Or(context.Cause(ctx), err); errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

type client struct {
	terminal Terminal
	// turn is held while the terminal works, which may be past a command's timeout.
	turn chan struct{}
}

func (c client) answer(ctx context.Context, command Command) (string, error) {
	data, err := text.Hex(command.Data)
	switch request := command.Request; {
	case request == GetNotifications, request == ClearNotifications:
		return "", ClientLayer.Errorf(ErrInvalidRequest, "only an events interface has notifications")
	case request != Diagnose && request != Echo && (request < Transmit || request > Activate):
		return "", ClientLayer.Errorf(ErrInvalidRequest, "request %d is reserved or unknown", request)
	case err != nil:
		return "", ClientLayer.Errorf(ErrJSONParsing, "data: %v", err)
	case command.Timeout < 0:
		return "", ClientLayer.Errorf(ErrInvalidRequest, "the timeout is negative")
	case request == Echo:
		return command.Data, nil
	}
	timeout := cmp.Or(time.Duration(min(command.Timeout, maxTimeout.Milliseconds()))*time.Millisecond, defaultTimeout)
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	select {
	case c.turn <- struct{}{}:
	case <-ctx.Done():
		return "", ClientLayer.Errorf(ErrTimeout, "an earlier command is still running; this one was not sent")
	}
	var response string
	done := make(chan error, 1)
	go func() {
		defer func() { <-c.turn }()
		var err error
		response, err = c.terminal(ctx, command.Request, data)
		done <- err
	}()
	select {
	case err := <-done:
		if err == nil || ctx.Err() == nil {
			return response, err
		}
	case <-ctx.Done():
	}
	return "", ClientLayer.Errorf(ErrTimeout, "there was no answer within %v", timeout)
}

// AppendCRC adds the CRC of a type F frame (JIS X 6319-4),
// which the response to [TransmitF] includes and a reader strips.
func AppendCRC(frame []byte) []byte {
	var crc uint16
	for _, b := range frame {
		crc ^= uint16(b) << 8
		for range 8 {
			crc = crc<<1 ^ 0x1021*(crc>>15)
		}
	}
	return binary.BigEndian.AppendUint16(slices.Clip(frame), crc)
}

package pace

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"

	"apdugate/drivers"
	"apdugate/drivers/internal/pacecrypto"
	"apdugate/scenario/apdu"
)

// maxData leaves room in an extended command for padding, tags, Le and the MAC.
const maxData = 65503

// secureConn is secure messaging (TR-03110 part 3 §F).
type secureConn struct {
	drivers.Conn
	channel *pacecrypto.Channel // nil once the two sides may be out of step
}

// CheckCommand says why secure messaging cannot carry a command, or returns nil.
func CheckCommand(command []byte) error {
	if isForReader(command) {
		return nil
	}
	_, err := parse(command)
	return err
}

// isForReader is true for GET DATA of PC/SC part 3, which a reader answers itself.
// Should one pass it on, the card ends the channel, and the next command fails.
func isForReader(command []byte) bool { return bytes.HasPrefix(command, []byte{0xFF, 0xCA}) }

// parse returns the command with the class byte that marks it as protected.
func parse(raw []byte) (apdu.Command, error) {
	command, err := apdu.Parse(raw)
	inUse := byte(0x0C)
	mark := byte(0x0C)
	if command.CLA&0x40 != 0 { // logical channels from 4 on
		inUse = 0x20
		mark = 0x20
	}
	switch {
	case err != nil:
		return command, err
	case command.CLA == 0xFF:
		return command, errors.New("of the reader's own commands only FF CA is let through")
	case command.CLA&inUse != 0:
		return command, errors.New("its class byte already asks for secure messaging")
	case len(command.Data) > maxData:
		return command, fmt.Errorf("it has more than %d bytes of data", maxData)
	}
	command.CLA |= mark
	return command, nil
}

func (c *secureConn) Transmit(ctx context.Context, raw []byte) ([]byte, error) {
	channel := c.channel
	if channel == nil {
		return nil, failed("the secure channel has ended")
	}
	if isForReader(raw) {
		return c.Conn.Transmit(ctx, raw)
	}
	command, err := parse(raw)
	if err != nil {
		return nil, failed("the command cannot be protected: %w", err)
	}
	c.channel = nil
	wrapped := wrap(channel, command)
	protected, err := c.Conn.Transmit(ctx, wrapped)
	if err != nil {
		return nil, err
	}
	if len(protected) == 2 && apdu.Response(protected).Status() == wrongLength && apdu.IsExtended(wrapped) {
		return nil, failed("the command was answered %v: %w: %w", wrongLength, ErrNoExtendedLength, drivers.ErrInDoubt)
	}
	response, err := unwrap(channel, protected)
	if err != nil {
		return nil, failed("%w: %w", err, drivers.ErrInDoubt)
	}
	c.channel = channel
	return response, nil
}

func (c *secureConn) Close(ctx context.Context) error {
	c.channel = nil
	return c.Conn.Close(ctx)
}

func wrap(channel *pacecrypto.Channel, command apdu.Command) []byte {
	channel.Advance()
	objects := channel.Encrypt(command.Data, command.INS&1 != 0)
	if command.Ne > 0 {
		le := []byte{byte(command.Ne >> 8), byte(command.Ne)}
		if !command.Extended {
			le = le[1:]
		}
		objects = append(objects, pacecrypto.TLV(pacecrypto.TagLe, le)...)
	}
	command.Data = channel.Seal([]byte{command.CLA, command.INS, command.P1, command.P2}, objects)
	// Protection makes an answer longer, so any with data gets all the room there is.
	if command.Ne > 0 || len(command.Data) >= apdu.MaxShort {
		command.Ne = apdu.MaxExtended
	} else {
		command.Ne = apdu.MaxShort
		command.Extended = false
	}
	return command.Bytes()
}

// unwrap believes only what the MAC covers, and so not the outer status word.
func unwrap(channel *pacecrypto.Channel, protected apdu.Response) ([]byte, error) {
	channel.Advance()
	if len(protected.Data()) == 0 {
		return nil, fmt.Errorf("the card ended secure messaging with %v", protected.Status())
	}
	objects, ok := channel.Open(nil, protected.Data())
	if !ok {
		return nil, errors.New("the MAC of the card's answer is wrong")
	}
	data, rest, err := channel.CutData(objects)
	if err != nil {
		return nil, err
	}
	status, rest, _ := pacecrypto.CutTLV(rest, pacecrypto.TagStatus)
	if len(status) != 2 || len(rest) > 0 {
		return nil, errors.New("the card's answer has no protected status word")
	}
	return slices.Concat(data, status), nil
}

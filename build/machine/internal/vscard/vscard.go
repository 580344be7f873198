// Package vscard puts a simulated card into QEMU's own reader, usb-ccid with ccid-card-passthru.
//
// That reader owes nothing to ours, and is the only one that works on QEMU's raspi3b. It offers T=0 alone, and
// tells the card of neither resets nor power. The protocol is that of QEMU's vscard_common.h, version 0.0.2.
package vscard

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"apdugate/drivers/sim"
)

type messageType uint32

const (
	initialise messageType = 1
	addReader  messageType = 3
	cardATR    messageType = 5
	cardAPDU   messageType = 7
)

const (
	// greeting is the magic, the version and no capabilities.
	greeting = "VSCD\x00\x00\x00\x02\x00\x00\x00\x00"
	// maxMessage is far above a T=0 command.
	maxMessage = 1 << 16
)

type header struct {
	Type           messageType
	Reader, Length uint32
}

// Serve holds a card in the reader until ctx ends or the connection fails. It closes conn.
func Serve(ctx context.Context, conn io.ReadWriteCloser, card sim.Card) error {
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	card.Reset()
	err := errors.Join(
		write(conn, initialise, []byte(greeting)), write(conn, addReader, nil), write(conn, cardATR, card.ATR()))
	for err == nil {
		err = answerOne(ctx, conn, card)
	}
	return cmp.Or(ctx.Err(), err)
}

// answerOne passes over QEMU's greeting and its acknowledgements.
func answerOne(ctx context.Context, conn io.ReadWriter, card sim.Card) error {
	var h header
	if err := binary.Read(conn, binary.BigEndian, &h); err != nil {
		return err
	}
	if h.Length > maxMessage {
		return fmt.Errorf("a message of type %d claims %d bytes", h.Type, h.Length)
	}
	body := make([]byte, h.Length)
	if _, err := io.ReadFull(conn, body); err != nil || h.Type != cardAPDU {
		return err
	}
	response := card.Process(ctx, body)
	if response == nil {
		return nil
	}
	return write(conn, cardAPDU, response)
}

func write(out io.Writer, kind messageType, body []byte) error {
	message, _ := binary.Append(nil, binary.BigEndian, header{Type: kind, Length: uint32(len(body))}) // of fixed size
	_, err := out.Write(append(message, body...))
	return err
}

package sim

import (
	"bufio"
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"math"
	"net"

	"apdugate/internal/quickack"
)

// VPCDAddress is where the first slot of vsmartcard's virtual reader listens.
// The second is one port up.
const VPCDAddress = "127.0.0.1:35963"

// One-byte messages from vpcd. Every message has a two-byte length before it.
const (
	vpcdPowerOff = 0
	vpcdPowerOn  = 1
	vpcdReset    = 2
	vpcdGetATR   = 4
)

// ServeVPCD holds a card in pcscd's virtual reader, over a connection to it,
// until ctx ends or pcscd goes away. It closes conn, which removes the card.
func ServeVPCD(ctx context.Context, conn net.Conn, card Card) error {
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	in := bufio.NewReader(quickack.Wrap(conn))
	for {
		message, err := readVPCD(in)
		if err == nil {
			if answer := answerVPCD(ctx, card, message); answer != nil && ctx.Err() == nil {
				err = writeVPCD(conn, answer)
			}
		}
		if ctx.Err() != nil {
			return nil // any error is our own closing of conn
		}
		if err != nil {
			return fmt.Errorf("the virtual reader went away: %w", err)
		}
	}
}

func answerVPCD(ctx context.Context, card Card, message []byte) []byte {
	if len(message) != 1 {
		return card.Process(ctx, message)
	}
	switch message[0] {
	case vpcdGetATR:
		return card.ATR()
	case vpcdPowerOff, vpcdPowerOn, vpcdReset:
		card.Reset()
	}
	return nil
}

func readVPCD(in io.Reader) ([]byte, error) {
	var size uint16
	if err := binary.Read(in, binary.BigEndian, &size); err != nil {
		return nil, err
	}
	message := make([]byte, size)
	_, err := io.ReadFull(in, message)
	return message, err
}

func writeVPCD(out io.Writer, message []byte) error {
	if len(message) > math.MaxUint16 {
		return fmt.Errorf("vpcd cannot carry an answer of %d bytes", len(message))
	}
	_, err := out.Write(append(binary.BigEndian.AppendUint16(nil, uint16(len(message))), message...))
	return err
}

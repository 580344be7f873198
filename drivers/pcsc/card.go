package pcsc

import (
	"bytes"
	"context"
	"fmt"

	"apdugate/drivers"
)

// card is one insertion. Its slot's mutex guards its fields.
type card struct {
	slot *slot
	// movements is what pcscd counts while this card is in the reader.
	movements uint16
	// A card may answer a warm reset otherwise than its first, cold one.
	firstATR, atr []byte
	removed       bool
	interruptions int
}

func (c *card) Info() (info drivers.CardInfo) {
	c.slot.locked(func() {
		info.ATR = c.atr
		info.Interruptions = c.interruptions
		if c.isContactless() {
			info.Technology = drivers.AnyContactless
		}
	})
	return info
}

// isContactless goes by PC/SC part 3 §3.1.3.2.3, which gives every such card an ATR that starts 3B 8n 80 01.
func (c *card) isContactless() bool {
	return len(c.atr) >= 4 && c.atr[0] == 0x3B && c.atr[1]&0xF0 == 0x80 && c.atr[2] == 0x80 && c.atr[3] == 0x01
}

func (c *card) noteATR(atr []byte) {
	if len(atr) == 0 {
		return
	}
	if c.firstATR == nil {
		c.firstATR = atr
	}
	c.atr = atr
}

func (c *card) hasHadATR(atr []byte) bool {
	return bytes.Equal(atr, c.firstATR) || bytes.Equal(atr, c.atr)
}

func (c *card) Connect(ctx context.Context) (drivers.Conn, error) {
	conn, err := c.takeTurn(ctx)
	if err != nil {
		return nil, err
	}
	if err := conn.open(ctx); err != nil {
		_ = conn.Close(ctx) // the first error is the cause
		return nil, err
	}
	return conn, nil
}

// takeTurn returns the reader's one connection, which has yet to be opened and has to be closed.
func (c *card) takeTurn(ctx context.Context) (*conn, error) {
	if err := c.slot.diagnose(); err != nil {
		return nil, err
	}
	select {
	case c.slot.turn <- struct{}{}:
	case <-ctx.Done():
		return nil, fmt.Errorf("the reader is still busy with an earlier call: %w", ctx.Err())
	}
	if err := c.slot.driver.recovery.admit(); err != nil {
		<-c.slot.turn
		return nil, err
	}
	conn := &conn{card: c, slot: c.slot, lib: c.slot.lib}
	conn.line.slow = conn.noteHang
	return conn, nil
}

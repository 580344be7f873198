//go:build machine

package machine

import (
	"bytes"
	"context"
	"slices"
	"sync/atomic"
	"time"

	"apdugate/drivers/sim"
	"apdugate/scenario"
	"apdugate/scenario/apdu"
)

// The instructions that testCard has beyond an eGK's.
const (
	insVerify  = 0x20
	insSign    = 0x2A
	insReverse = 0xE2
	insCount   = 0xE4
	insSlow    = 0xE6
	insHang    = 0xE8
)

var (
	readGDO = scenario.Command{0x00, 0xB0, 0x82, 0x00, 0x00}
	// serialNumber is the answer to readGDO.
	serialNumber = apdu.Response("\x5A\x0A\x80\x27\x60\x00\x00\x00\x00\x00\x00\x01\x90\x00")

	verifyPIN = scenario.Command{0x00, insVerify, 0x00, 0x01, 0x02, 0x12, 0x34}
	useKey    = scenario.Command{0x00, insSign, 0x9E, 0x9A, 0x01, 0x55}
	slow      = scenario.Command{0x00, insSlow, 0x00, 0x00}
	hang      = scenario.Command{0x00, insHang, 0x00, 0x00}
)

// testCard is the simulated eGK with a PIN, long commands and answers, and commands that take time.
type testCard struct {
	sim.Card
	verified bool
	// hangs counts the commands that it has begun, and will never answer.
	hangs atomic.Int32
}

func newCard() *testCard { return &testCard{Card: must(sim.NewEGK())} }

func (c *testCard) Reset() {
	c.verified = false
	c.Card.Reset()
}

func (c *testCard) Process(ctx context.Context, raw []byte) []byte {
	command, _ := apdu.Parse(raw) // the eGK refuses what is malformed
	switch command.INS {
	case insVerify:
		c.verified = true
	case insSign:
		if !c.verified {
			return apdu.NewResponse(nil, 0x6982)
		}
	case insReverse:
		return apdu.NewResponse(reversed(command.Data), apdu.OK)
	case insCount:
		return apdu.NewResponse(counted(int(command.P1)<<8|int(command.P2)), apdu.OK)
	case insSlow:
		time.Sleep(3 * time.Second)
	case insHang:
		c.hangs.Add(1)
		return nil
	default:
		return c.Card.Process(ctx, raw)
	}
	return apdu.NewResponse(nil, apdu.OK)
}

func reversed(data []byte) []byte {
	data = bytes.Clone(data)
	slices.Reverse(data)
	return data
}

// counted returns bytes whose period fits no block size, so that a lost or repeated block shows.
func counted(size int) []byte {
	data := make([]byte, size)
	for i := range data {
		data[i] = byte(i % 251)
	}
	return data
}

// contactless has the ATR that a reader makes up for a card in its field.
type contactless struct{ sim.Card }

func (contactless) ATR() []byte { return []byte{0x3B, 0x80, 0x80, 0x01, 0x01} }

// upsideDown is a card whose chip does not touch the contacts.
type upsideDown struct{ sim.Card }

func (upsideDown) ATR() []byte { return nil }

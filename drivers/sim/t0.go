package sim

import (
	"context"

	"apdugate/scenario/apdu"
)

// T0 puts a card behind a strict T=0 interface: a command has one length byte,
// data after data comes by GET RESPONSE, a wrong Le gets 6Cxx, and long commands
// come by ENVELOPE.
func T0(card Card) Card { return &t0Card{card: card} }

type t0Card struct {
	card     Card
	waiting  apdu.Response // for GET RESPONSE
	envelope []byte
	// corrected is the command that would follow our 6Cxx. Its answer is waiting.
	corrected string
}

func (*t0Card) ATR() []byte { return []byte{0x3B, 0x02, 0x14, 0x50} }

func (c *t0Card) Reset() {
	c.card.Reset()
	*c = t0Card{card: c.card}
}

func (c *t0Card) Process(ctx context.Context, tpdu []byte) []byte {
	command, err := apdu.Parse(tpdu)
	corrected := c.corrected == string(tpdu)
	c.corrected = ""
	switch {
	case err != nil || command.Extended || len(command.Data) > 0 && command.Ne > 0:
		return status(0x6700)
	case command.INS == 0xC0 || corrected:
		return c.deliver(command)
	case command.INS == 0xC2 && len(command.Data) > 0 && len(c.envelope) <= apdu.MaxExtended+9:
		c.envelope = append(c.envelope, command.Data...)
		return status(apdu.OK)
	case command.INS == 0xC2:
		whole := c.envelope
		c.envelope = nil
		return c.announce(c.card.Process(ctx, whole))
	case command.Ne == 0:
		if len(command.Data) > 0 {
			command.Ne = apdu.MaxExtended // a T=0 card cannot tell case 3 from case 4
		}
		return c.announce(c.card.Process(ctx, command.Bytes()))
	}
	asked := command
	if asked.Ne == apdu.MaxShort {
		asked.Ne = apdu.MaxExtended
	}
	c.waiting = c.card.Process(ctx, asked.Bytes())
	if command.Ne == apdu.MaxShort && c.waiting.Status() == 0x6700 {
		// P3 is 00 in case 1 too (ISO/IEC 7816-3 §12.2). A real card tells them apart by the instruction.
		c.waiting = c.card.Process(ctx, tpdu[:4])
	}
	if len(c.waiting) <= 2 {
		return c.announce(c.waiting)
	}
	return c.deliver(command)
}

func (c *t0Card) announce(response apdu.Response) []byte {
	c.waiting = nil
	if len(response) <= 2 {
		return response
	}
	c.waiting = response
	return status(0x6100 | c.nextLength()&0xFF)
}

func (c *t0Card) nextLength() apdu.Status {
	return apdu.Status(min(len(c.waiting.Data()), apdu.MaxShort))
}

func (c *t0Card) deliver(command apdu.Command) []byte {
	switch n := c.nextLength(); {
	case n == 0:
		return status(0x6985)
	case command.Ne != int(n):
		command.Ne = int(n)
		c.corrected = string(command.Bytes())
		return status(0x6C00 | n&0xFF)
	default:
		piece := c.waiting[:n:n]
		return append(piece, c.announce(c.waiting[n:])...)
	}
}

func status(word apdu.Status) apdu.Response { return apdu.NewResponse(nil, word) }

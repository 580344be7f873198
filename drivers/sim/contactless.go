package sim

import (
	"bytes"
	"context"
	"crypto/rand"

	"apdugate/drivers/internal/pacecrypto"
	"apdugate/scenario/apdu"
)

// DefaultCAN is the card access number of gematik's test cards.
const DefaultCAN = "123123"

// Contactless returns the same card as it answers over the radio, where most
// files open only after PACE with this CAN.
func (c *EGK) Contactless(can string) Card { return &contactless{egk: c, can: can} }

type contactless struct {
	egk *EGK
	can string

	// awaited is the tag that the next GENERAL AUTHENTICATE has to answer, or zero outside a handshake.
	awaited     byte
	nonce       []byte
	key         *pacecrypto.KeyPair
	terminalKey []byte
	agreed      *pacecrypto.Channel
	channel     *pacecrypto.Channel
}

// ATR is what a PC/SC reader makes up for a card without historical bytes.
func (*contactless) ATR() []byte { return []byte{0x3B, 0x80, 0x80, 0x01, 0x01} }

func (c *contactless) Reset() {
	c.awaited = 0
	c.channel = nil
	c.egk.Reset()
}

func (c *contactless) Process(_ context.Context, raw []byte) []byte {
	if bytes.HasPrefix(raw, []byte{0xFF, 0xCA}) { // a reader answers this, and pcscd's virtual one cannot
		return apdu.NewResponse([]byte{0x08, 0x00, 0x00, 0x01}, apdu.OK)
	}
	command, err := apdu.Parse(raw)
	// Anything but a good protected command ends the channel, and anything but the next step a handshake.
	channel := c.channel
	awaited := c.awaited
	c.channel = nil
	c.awaited = 0
	switch {
	case err != nil:
		return status(0x6700)
	case command.CLA&0x0C == 0x0C && channel != nil:
		return c.runProtected(channel, command)
	case command.CLA&0x0C != 0:
		return status(0x6988)
	case command.CLA == 0 && command.INS == 0x22 && command.P1 == 0xC1 && command.P2 == 0xA4:
		if string(command.Data) != pacecrypto.Choice {
			return status(0x6A88)
		}
		c.awaited = pacecrypto.TagNonce
		return status(apdu.OK)
	case command.INS == 0x86:
		return c.authenticate(command, awaited)
	}
	return c.egk.run(command, byRadio)
}

func (c *contactless) authenticate(command apdu.Command, step byte) apdu.Response {
	objects, _, wellFormed := pacecrypto.CutTLV(command.Data, pacecrypto.TagAuthentication)
	theirs, _, _ := pacecrypto.CutTLV(objects, step-1)
	if step == 0 || (command.CLA == 0x10) == (step == pacecrypto.TagCardToken) { // all but the last are chained
		return status(0x6985)
	}
	ours, err := c.answer(step, theirs)
	switch {
	case !wellFormed || err != nil:
		return status(0x6A80)
	case ours == nil:
		return status(0x6300)
	case step != pacecrypto.TagCardToken:
		c.awaited = step + 2
	}
	return apdu.NewResponse(pacecrypto.TLV(pacecrypto.TagAuthentication, pacecrypto.TLV(step, ours)), apdu.OK)
}

// answer returns nil for a wrong token.
func (c *contactless) answer(step byte, theirs []byte) (ours []byte, err error) {
	switch step {
	case pacecrypto.TagNonce:
		c.nonce = make([]byte, pacecrypto.BlockSize)
		ours = make([]byte, pacecrypto.BlockSize)
		rand.Read(c.nonce)
		pacecrypto.NonceCipher(c.can).Encrypt(ours, c.nonce)
		return ours, nil
	case pacecrypto.TagCardMap:
		mapping, err := pacecrypto.NewMappingKey(rand.Reader)
		if err != nil {
			return nil, err
		}
		c.key, err = mapping.Map(c.nonce, theirs, rand.Reader)
		return mapping.Public, err
	case pacecrypto.TagCardKey:
		c.terminalKey = bytes.Clone(theirs)
		c.agreed, err = c.key.Agree(theirs)
		return c.key.Public, err
	}
	if !bytes.Equal(theirs, c.agreed.Token(c.key.Public)) {
		return nil, nil
	}
	c.channel = c.agreed
	return c.channel.Token(c.terminalKey), nil
}

func (c *contactless) runProtected(channel *pacecrypto.Channel, outer apdu.Command) apdu.Response {
	channel.Advance()
	objects, authentic := channel.Open([]byte{outer.CLA, outer.INS, outer.P1, outer.P2}, outer.Data)
	data, rest, err := channel.CutData(objects)
	le, rest, _ := pacecrypto.CutTLV(rest, pacecrypto.TagLe)
	if !authentic || err != nil || len(rest) > 0 || len(le) > 2 {
		return status(0x6988)
	}
	inner := apdu.Command{
		CLA:      outer.CLA &^ 0x0C,
		INS:      outer.INS,
		P1:       outer.P1,
		P2:       outer.P2,
		Data:     data,
		Extended: len(le) == 2,
	}
	for _, b := range le {
		inner.Ne = inner.Ne<<8 | int(b)
	}
	if len(le) > 0 && inner.Ne == 0 {
		inner.Ne = 1 << (8 * len(le))
	}
	response := c.egk.run(inner, byRadioWithPACE)

	channel.Advance()
	objects = channel.Encrypt(response.Data(), inner.INS&1 != 0)
	objects = append(objects, pacecrypto.TLV(pacecrypto.TagStatus, status(response.Status()))...)
	sealed := channel.Seal(nil, objects)
	if len(sealed) > outer.Ne {
		return status(0x6700)
	}
	c.channel = channel
	return apdu.NewResponse(sealed, response.Status())
}

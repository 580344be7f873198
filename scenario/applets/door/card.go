package door

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/subtle"
	"encoding/binary"
	"fmt"
	"io"
	"slices"

	"apdugate/scenario/apdu"
	"apdugate/scenario/applets/internal/eeprom"
)

// The card's status words. The specification names none for a wrong nonce, class or instruction.
const (
	swMemoryFailure      apdu.Status = 0x6581
	swWrongLength        apdu.Status = 0x6700
	swWrongNonce         apdu.Status = 0x6982
	swWrongData          apdu.Status = 0x6A80
	swNoSuchApplet       apdu.Status = 0x6A82
	swNotFound           apdu.Status = 0x6A83
	swUnknownInstruction apdu.Status = 0x6D00
	swUnknownClass       apdu.Status = 0x6E00
	swFull               apdu.Status = 0x6F00
)

// MaxPlaces bounds a simulated card's table.
const MaxPlaces = 1024

var cardFormat = eeprom.Header{Applet: "door", Version: 1}

// cardState is the card's file. An empty place is null.
type cardState struct {
	eeprom.Header
	Global Weekdays `json:"global"`
	Places []*Entry `json:"places"`
}

// Card is a simulated card, for package sim's readers. Its file holds neither key nor admin identity.
type Card struct {
	path       string
	key, admin Token
	random     io.Reader
	state      cardState

	selected bool
	nonce    []byte // nil once it has been used
}

// OpenCard loads a card's file, or makes one with so many places.
func OpenCard(path string, places int, key, admin Token) (*Card, error) {
	if places < 1 || places > MaxPlaces {
		return nil, fmt.Errorf("a card has 1 to %d places", MaxPlaces)
	}
	blank := cardState{Header: cardFormat, Places: make([]*Entry, places)}
	c := &Card{path: path, key: key, admin: admin, random: rand.Reader, state: blank}
	if err := eeprom.Load(path, cardFormat, &c.state); err != nil {
		return nil, err
	}
	return c, eeprom.Save(context.Background(), path, c.state)
}

// ATR says T=1, since the wrapper is no command that T=0 could carry.
func (*Card) ATR() []byte { return []byte{0x3B, 0x80, 0x01, 0x81} }

// Reset forgets the selection and the nonce.
func (c *Card) Reset() {
	c.selected = false
	c.nonce = nil
}

// Process answers one command.
func (c *Card) Process(ctx context.Context, command []byte) []byte {
	data, status := c.process(ctx, command)
	return apdu.NewResponse(data, status)
}

func (c *Card) process(ctx context.Context, command []byte) ([]byte, apdu.Status) {
	switch plain, err := apdu.Parse(command); {
	case err == nil && plain.CLA == 0 && plain.INS == 0xA4:
		c.Reset()
		if string(plain.Data) != AID {
			return nil, swNoSuchApplet
		}
		c.selected = true
		return nil, apdu.OK
	case !c.selected || !bytes.HasPrefix(command, []byte{wrapperClass}):
		return nil, swUnknownClass
	case len(command) != 1+wrapperSize:
		return nil, swWrongLength
	}
	message := unseal(c.key, command[1:])
	expected := c.nonce
	commandNonce := message[:2]
	responseNonce := message[2:4]
	inner := message[4:]
	var data []byte
	status := apdu.OK
	c.nonce = nil
	switch {
	case inner[0] == innerClass && inner[1] == insGetNonce:
		c.nonce = make([]byte, 2)
		_, _ = io.ReadFull(c.random, c.nonce) // crypto/rand does not fail
		data = c.nonce
	case !bytes.Equal(commandNonce, expected):
		status = swWrongNonce
	case inner[0] != innerClass:
		status = swUnknownClass
	default:
		data, status = c.run(ctx, inner)
	}
	if status != apdu.OK {
		return nil, status
	}
	return seal(c.key, slices.Concat(responseNonce, data)), status
}

// dataSizes holds each instruction's Lc.
var dataSizes = map[byte]byte{
	insShouldOpen: 8, insShouldOpenGlobal: 0, insSetGlobal: 8, insGetGlobal: 8, insPut: 17,
	insRemove: 16, insRemoveAll: 8, insGetWeekdays: 16, insGetAt: 8, insGetMaxSize: 8,
}

// run takes the command with its padding.
func (c *Card) run(ctx context.Context, inner []byte) ([]byte, apdu.Status) {
	ins := inner[1]
	p1 := inner[2]
	p2 := inner[3]
	data := inner[5:]
	size, known := dataSizes[ins]
	switch {
	case !known:
		return nil, swUnknownInstruction
	case size > 0 && inner[4] != size, !isPadding(data[size+1:]): // one byte may be Le
		return nil, swWrongLength
	case ins == insShouldOpen || ins == insShouldOpenGlobal:
		return c.shouldOpen(ins, p1, Token(data))
	case subtle.ConstantTimeCompare(data[:8], c.admin[:]) == 0:
		return nil, swWrongData
	}
	identity := Token(data[8:])
	switch ins {
	case insGetMaxSize:
		return binary.BigEndian.AppendUint16(nil, uint16(len(c.state.Places))), apdu.OK
	case insGetGlobal:
		return []byte{byte(c.state.Global)}, apdu.OK
	case insGetWeekdays:
		if entry := c.at(c.find(identity)); entry != nil {
			return []byte{byte(entry.Weekdays)}, apdu.OK
		}
		return nil, swNotFound
	case insGetAt:
		if entry := c.at(int(p1)<<8 | int(p2)); entry != nil {
			return append(entry.Identity[:], byte(entry.Weekdays)), apdu.OK
		}
		return nil, swNotFound
	}
	return nil, c.change(ctx, ins, Weekdays(p1), Entry{identity, Weekdays(data[16]) & EveryDay})
}

func (c *Card) find(identity Token) int {
	matches := func(entry *Entry) bool { return entry != nil && entry.Identity == identity }
	return slices.IndexFunc(c.state.Places, matches)
}

func (c *Card) at(place int) *Entry {
	if place < 0 || place >= len(c.state.Places) {
		return nil
	}
	return c.state.Places[place]
}

func (c *Card) shouldOpen(ins, day byte, identity Token) ([]byte, apdu.Status) {
	var days Weekdays
	if ins == insShouldOpenGlobal {
		days = c.state.Global
	} else if entry := c.at(c.find(identity)); entry != nil {
		days = entry.Weekdays
	}
	switch {
	case day < 1 || day > 7:
		return nil, swWrongData
	case days&bitOf(day) == 0:
		return []byte{0}, apdu.OK
	}
	return []byte{1}, apdu.OK
}

func (c *Card) change(ctx context.Context, ins byte, global Weekdays, entry Entry) apdu.Status {
	next := c.state
	place := c.find(entry.Identity)
	next.Places = slices.Clone(next.Places)
	if ins == insPut && place < 0 {
		place = slices.Index(next.Places, nil)
	}
	switch {
	case ins == insSetGlobal:
		next.Global = global & EveryDay
	case ins == insRemoveAll:
		clear(next.Places)
	case ins == insRemove && place < 0:
		return swNotFound
	case ins == insRemove:
		next.Places[place] = nil
	case entry.Identity == Token{}: // it marks an empty place on a real card
		return swWrongData
	case place < 0:
		return swFull
	default:
		next.Places[place] = &entry
	}
	if eeprom.Save(ctx, c.path, next) != nil {
		return swMemoryFailure
	}
	c.state = next
	return apdu.OK
}

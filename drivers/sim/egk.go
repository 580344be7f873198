package sim

import (
	"bytes"
	"context"
	"crypto/rand"
	"slices"

	"apdugate/scenario/apdu"
)

// EGK is a simulated German health card (elektronische Gesundheitskarte, G2.1).
// It has a file system with read access rules, and knows SELECT, READ BINARY,
// READ RECORD, GET CHALLENGE and GET RANDOM. It has no PINs and no private keys,
// so files that need them stay closed.
type EGK struct {
	atr  []byte
	root *file

	folder, current *file
}

// privilege is how a command reached the card.
type privilege uint8

const (
	byContact privilege = 1 << iota
	byRadio
	byRadioWithPACE
)

type fileKind int

const (
	folderFile fileKind = iota
	transparentFile
	recordFile
)

type file struct {
	kind fileKind
	aid  []byte
	fid  []byte
	sfi  byte
	// readable says who may read a file, or draw random numbers in a folder.
	readable privilege

	body     []byte
	records  [][]byte
	parent   *file
	children []*file
}

func (f *file) add(children ...*file) *file {
	for _, child := range children {
		child.parent = f
	}
	f.children = append(f.children, children...)
	return f
}

func (f *file) child(matches func(*file) bool) *file {
	if i := slices.IndexFunc(f.children, matches); i >= 0 {
		return f.children[i]
	}
	return nil
}

func (f *file) application(aid []byte) *file {
	if bytes.Equal(f.aid, aid) {
		return f
	}
	for _, child := range f.children {
		if found := child.application(aid); found != nil {
			return found
		}
	}
	return nil
}

// ATR implements [Card].
func (c *EGK) ATR() []byte { return c.atr }

// Reset implements [Card].
func (c *EGK) Reset() {
	c.folder = c.root
	c.current = nil
}

// Process implements [Card], as over the contacts.
func (c *EGK) Process(_ context.Context, command []byte) []byte {
	parsed, err := apdu.Parse(command)
	if err != nil {
		return status(0x6700)
	}
	return c.run(parsed, byContact)
}

func (c *EGK) run(command apdu.Command, by privilege) apdu.Response {
	switch {
	case command.CLA == 0x80 && command.INS == 0x84 && c.folder.readable&by == 0:
		return status(0x6982)
	case command.CLA == 0x80 && command.INS == 0x84:
		return random(command, command.Ne > 0 && command.Ne <= apdu.MaxShort)
	case command.CLA == 0x80:
		return status(0x6D00)
	case command.CLA != 0:
		return status(0x6E00)
	}
	switch command.INS {
	case 0xA4:
		return c.selectFile(command)
	case 0xB0:
		return c.readBinary(command, by)
	case 0xB2:
		return c.readRecord(command, by)
	case 0x84:
		return random(command, command.Ne == 8 || command.Ne == 16)
	}
	return status(0x6D00)
}

func random(command apdu.Command, lengthAllowed bool) apdu.Response {
	switch {
	case command.P1 != 0 || command.P2 != 0:
		return status(0x6A86)
	case !lengthAllowed || len(command.Data) > 0:
		return status(0x6700)
	}
	challenge := make([]byte, command.Ne)
	rand.Read(challenge)
	return apdu.NewResponse(challenge, apdu.OK)
}

func (c *EGK) selectFile(command apdu.Command) apdu.Response {
	const (
		wantFCP     = 0x04
		wantNothing = 0x0C
	)
	if command.P1 > 0x04 || command.P2 != 0 && command.P2 != wantFCP && command.P2 != wantNothing {
		return status(0x6A86)
	}
	target := c.find(command.P1, command.Data)
	switch {
	case target == nil:
		return status(0x6A82)
	case target.kind == folderFile:
		c.folder = target
		c.current = nil
	default:
		c.current = target
	}
	if command.P2 == wantNothing {
		return status(apdu.OK)
	}
	fcp := target.controlParameters()
	return apdu.NewResponse(fcp[:min(len(fcp), command.Ne)], apdu.OK)
}

// find resolves SELECT's P1 and data (ISO/IEC 7816-4 §11.2.2).
func (c *EGK) find(p1 byte, name []byte) *file {
	const (
		anyByID    = 0
		folderByID = 1
		fileByID   = 2
		parent     = 3
		byAID      = 4
	)
	switch {
	case p1 == parent:
		return c.folder.parent
	case len(name) == 0 && (p1 == byAID || p1 == anyByID), p1 == anyByID && bytes.Equal(name, c.root.fid):
		return c.root
	case p1 == byAID:
		return c.root.application(name)
	}
	return c.folder.child(func(f *file) bool {
		isFolder := f.kind == folderFile
		isOfKind := p1 == anyByID || p1 == folderByID && isFolder || p1 == fileByID && !isFolder
		return len(name) > 0 && bytes.Equal(f.fid, name) && isOfKind
	})
}

func (f *file) controlParameters() []byte {
	fields := tlv(0x82, []byte{[...]byte{folderFile: 0x78, transparentFile: 0x41, recordFile: 0x44}[f.kind]})
	if f.fid != nil {
		fields = append(fields, tlv(0x83, f.fid)...)
	}
	fields = append(fields, tlv(0x8A, []byte{0x05})...) // activated
	if f.aid != nil {
		fields = append(fields, tlv(0x84, f.aid)...)
	}
	if f.kind == transparentFile {
		fields = append(fields, tlv(0x80, []byte{byte(len(f.body) >> 8), byte(len(f.body))})...)
	}
	if f.sfi != 0 {
		fields = append(fields, tlv(0x88, []byte{f.sfi << 3})...)
	}
	return tlv(0x62, fields)
}

// tlv encodes a value of under 128 bytes.
func tlv(tag byte, value []byte) []byte { return append([]byte{tag, byte(len(value))}, value...) }

// open makes the file with this short identifier current, or keeps the current one for zero.
func (c *EGK) open(command apdu.Command, sfi byte, kind fileKind, by privilege) apdu.Status {
	if command.Ne == 0 || len(command.Data) > 0 {
		return 0x6700
	}
	if sfi != 0 {
		found := c.folder.child(func(f *file) bool { return f.sfi == sfi })
		if found == nil {
			return 0x6A82
		}
		c.current = found
	}
	switch {
	case c.current == nil:
		return 0x6986
	case c.current.kind != kind:
		return 0x6981
	case c.current.readable&by == 0:
		return 0x6982
	}
	return apdu.OK
}

func (c *EGK) readBinary(command apdu.Command, by privilege) apdu.Response {
	sfi := byte(0)
	offset := int(command.P1)<<8 | int(command.P2)
	if command.P1&0x80 != 0 {
		sfi = command.P1 & 0x1F
		offset = int(command.P2)
	}
	if word := c.open(command, sfi, transparentFile, by); word != apdu.OK {
		return status(word)
	}
	if offset >= len(c.current.body) {
		return status(0x6B00)
	}
	return upTo(command, c.current.body[offset:])
}

func (c *EGK) readRecord(command apdu.Command, by privilege) apdu.Response {
	const byNumber = 0x04
	if command.P2&0x07 != byNumber {
		return status(0x6A86)
	}
	if word := c.open(command, command.P2>>3, recordFile, by); word != apdu.OK {
		return status(word)
	}
	if command.P1 == 0 || int(command.P1) > len(c.current.records) {
		return status(0x6A83)
	}
	return upTo(command, c.current.records[command.P1-1])
}

// upTo answers a read. An Le of zero bytes means "what there is"; any other that
// reaches past the end draws a warning.
func upTo(command apdu.Command, data []byte) apdu.Response {
	wildcard := command.Ne == apdu.MaxExtended || command.Ne == apdu.MaxShort && !command.Extended
	if len(data) < command.Ne && !wildcard {
		return apdu.NewResponse(data, 0x6282)
	}
	return apdu.NewResponse(data[:min(len(data), command.Ne)], apdu.OK)
}

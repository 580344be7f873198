package carshare

import (
	"context"
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"encoding/pem"
	"errors"
	"fmt"
	"os"
	"slices"

	"apdugate/scenario/apdu"
	"apdugate/scenario/applets/internal/eeprom"
	"apdugate/scenario/certs"
)

// The card's status words, which the specification leaves open.
const (
	swMemoryFailure      apdu.Status = 0x6581
	swWrongLength        apdu.Status = 0x6700
	swRefused            apdu.Status = 0x6982
	swWrongState         apdu.Status = 0x6985
	swBadMessage         apdu.Status = 0x6988
	swWrongData          apdu.Status = 0x6A80
	swWrongBlock         apdu.Status = 0x6A86
	swUnknownInstruction apdu.Status = 0x6D00
	swUnknownClass       apdu.Status = 0x6E00
)

var cardFormat = eeprom.Header{Applet: "carshare", Version: 1}

// cardState is the card's file. It has no certificate before the personalisation.
type cardState struct {
	eeprom.Header
	Authority   []byte      `json:"authority,omitempty"`
	Certificate Certificate `json:"certificate,omitempty"`
	Balance     uint32      `json:"balance"`
}

// Card is a simulated card, for package sim's readers. Its key lies beside its file, with ".key" added.
type Card struct {
	path      string
	state     cardState
	key       *rsa.PrivateKey
	authority *rsa.PublicKey

	volatile
}

// volatile is lost at a reset, and at any error.
type volatile struct {
	// received holds the blocks so far of the instruction receiving.
	receiving byte
	received  []byte

	// These are set one after the other as a terminal proves itself.
	role      Role
	nonce     []byte
	temporary aesKey
	proof     []byte
	session   *session

	ignited bool
}

// OpenCard loads a card's file, or makes a blank card.
func OpenCard(path string) (*Card, error) {
	c := &Card{path: path, state: cardState{Header: cardFormat}}
	if err := eeprom.Load(path, cardFormat, &c.state); err != nil {
		return nil, err
	}
	if c.state.Certificate == nil {
		_, stateErr := os.Lstat(path)
		if _, err := os.Lstat(path + ".key"); err == nil && stateErr != nil {
			return nil, fmt.Errorf("%s.key exists, and a new card would replace it", path)
		}
		return c, eeprom.Save(context.Background(), path, c.state)
	}
	key, err := certs.ReadKeyFile(path + ".key")
	if err != nil {
		return nil, err
	}
	if c.key, c.authority, err = c.state.check(key); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return c, nil
}

// check returns the two keys if they belong to the certificate.
func (s cardState) check(signer crypto.Signer) (*rsa.PrivateKey, *rsa.PublicKey, error) {
	authority, err := ParsePublicKey(s.Authority)
	if err != nil {
		return nil, nil, err
	}
	certified, err := s.Certificate.verify(authority, Smartcard)
	key, isRSA := signer.(*rsa.PrivateKey)
	if err == nil && (!isRSA || !certified.Equal(&key.PublicKey)) {
		err = errors.New("the certificate is for another key")
	}
	return key, authority, err
}

// ATR says T=1.
func (*Card) ATR() []byte { return []byte{0x3B, 0x80, 0x01, 0x81} }

// Reset ends any session.
func (c *Card) Reset() { c.volatile = volatile{} }

// Process answers one command. If ctx ends, as when the card is pulled, a change is made wholly or not at all.
func (c *Card) Process(ctx context.Context, raw []byte) []byte {
	data, status := c.process(ctx, raw)
	if status != apdu.OK && status != swMore {
		c.Reset()
	}
	return apdu.NewResponse(data, status)
}

func (c *Card) process(ctx context.Context, raw []byte) ([]byte, apdu.Status) {
	command, err := apdu.Parse(raw)
	role := Reception
	if command.INS&0xF0 == insHello+vehicleOffset || command.INS&0xF0 == insIgnition {
		role = Vehicle
	}
	switch {
	case err != nil:
		return nil, swWrongLength
	case command.CLA != 0:
		return nil, swUnknownClass
	case command.P1 != 0 && command.INS != 0xA4:
		return nil, swWrongBlock
	}
	switch command.INS {
	case insPersonalise:
		return nil, c.personalise(ctx, command)
	case insHello, insHello + vehicleOffset:
		return nil, c.hello(role, command)
	case insProof, insProof + vehicleOffset:
		return c.sendProof(role, command)
	case insSessionKey, insSessionKey + vehicleOffset:
		return nil, c.takeSessionKey(role, command)
	case insIgnition, insDeduct, insStop, insRenew, insBalance, insTopUp, insRefund:
		if c.session == nil || c.role != role {
			return nil, swRefused
		}
		return c.serve(ctx, command)
	}
	return nil, swUnknownInstruction
}

// collect returns the whole message with its last block, and else a status word.
func (c *Card) collect(command apdu.Command, size int, more apdu.Status) ([]byte, apdu.Status) {
	if command.P2 == 0 {
		c.receiving = command.INS
		c.received = nil
	}
	switch {
	case c.receiving != command.INS || int(command.P2)*blockSize != len(c.received):
		return nil, swWrongBlock
	case len(command.Data) != min(blockSize, size-len(c.received)):
		return nil, swWrongLength
	}
	whole := slices.Concat(c.received, command.Data)
	c.received = whole
	if len(whole) < size {
		return nil, more
	}
	c.receiving = 0
	c.received = nil
	return whole, apdu.OK
}

func (c *Card) commit(ctx context.Context, next cardState) apdu.Status {
	if eeprom.Save(ctx, c.path, next) != nil {
		return swMemoryFailure
	}
	c.state = next
	return apdu.OK
}

func (c *Card) personalise(ctx context.Context, command apdu.Command) apdu.Status {
	if c.key != nil {
		return swWrongState
	}
	data, status := c.collect(command, privateKeySize+publicKeySize+cardCertificateSize, swMore)
	if data == nil {
		return status
	}
	next := cardState{
		Header:      cardFormat,
		Authority:   data[privateKeySize:][:publicKeySize],
		Certificate: data[privateKeySize+publicKeySize:],
	}
	signer, _ := certs.DecodeKey(data[:privateKeySize]) // check refuses none
	key, authority, err := next.check(signer)
	if err != nil {
		return swWrongData
	}
	// A key without a certificate does not count, so this goes first.
	keyPEM := pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: data[:privateKeySize]})
	if eeprom.Write(ctx, c.path+".key", keyPEM) != nil {
		return swMemoryFailure
	}
	status = c.commit(ctx, next)
	if status == apdu.OK {
		c.key = key
		c.authority = authority
	}
	return status
}

func (c *Card) hello(role Role, command apdu.Command) apdu.Status {
	if c.key == nil {
		return swWrongState
	}
	if command.P2 == 0 {
		c.Reset()
	}
	data, status := c.collect(command, terminalCertificateSize+nonceSize, apdu.OK)
	if data == nil {
		return status
	}
	certificate := Certificate(data[:terminalCertificateSize])
	ins := command.INS - insHello + insProof
	terminalKey, err := certificate.verify(c.authority, role)
	if err != nil {
		return swRefused
	}
	c.role = role
	c.nonce = data[terminalCertificateSize:]
	c.temporary = randomBytes(aesKeySize)
	if c.proof, err = rsa.EncryptOAEP(sha256.New(), rand.Reader, terminalKey, c.temporary, nil); err != nil {
		return swRefused
	}
	// The signature names the terminal, or that one could pass the proof on to another as its own.
	signature := sign(c.key, []byte{ins}, c.nonce, c.temporary, certificate)
	c.proof = append(c.proof, c.temporary.seal(fromCard, ins, 0, c.state.Certificate, c.nonce, signature)...)
	return apdu.OK
}

func (c *Card) sendProof(role Role, command apdu.Command) ([]byte, apdu.Status) {
	switch from := int(command.P2) * blockSize; {
	case c.proof == nil || c.role != role:
		return nil, swRefused
	case from >= len(c.proof):
		return nil, swWrongBlock
	case from+blockSize < len(c.proof):
		return c.proof[from : from+blockSize], swMore
	default:
		return c.proof[from:], apdu.OK
	}
}

func (c *Card) takeSessionKey(role Role, command apdu.Command) apdu.Status {
	if c.temporary == nil || c.role != role {
		return swRefused
	}
	key, ok := c.temporary.open(fromTerminal, command.INS, 0, command.Data)
	if !ok || len(key) != aesKeySize {
		return swBadMessage
	}
	c.session = &session{key: key, nonce: c.nonce}
	c.temporary = nil
	c.proof = nil
	return apdu.OK
}

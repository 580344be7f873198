// Package pace opens a contactless health card with its card access number, and
// then protects every command. It is a layer over any driver's connection.
//
// It speaks the one variant that the eGK has (BSI TR-03110): ECDH with generic
// mapping on brainpoolP256r1, and secure messaging with AES-128. The curve's
// arithmetic does not take constant time; each key is used for one handshake.
package pace

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/subtle"
	"errors"
	"fmt"
	"io"
	"regexp"

	"apdugate/drivers"
	"apdugate/drivers/internal/pacecrypto"
	"apdugate/scenario/apdu"
)

// ErrFailed is wrapped when the card answered, but not as PACE or secure messaging demands.
var ErrFailed = errors.New("PACE failed")

// ErrWrongCAN wraps [ErrFailed].
var ErrWrongCAN = fmt.Errorf("%w: the CAN is not this card's", ErrFailed)

// ErrNoExtendedLength is wrapped beside [ErrFailed] when a command with extended length was refused for its length.
var ErrNoExtendedLength = errors.New("the reader seems to lack extended length, which a contactless eGK needs")

const wrongLength apdu.Status = 0x6700

var canPattern = regexp.MustCompile(`^[0-9]{6}$`)

// CheckCAN refuses what cannot be a card access number. The error does not quote it.
func CheckCAN(can string) error {
	if !canPattern.MatchString(can) {
		return errors.New("a CAN is the six digits printed on the card")
	}
	return nil
}

// Needed asks an eGK, whose root folder is selected, for the first byte of
// EF.GDO, which is only a tag. That makes EF.GDO the current file.
func Needed(ctx context.Context, conn drivers.Conn) (bool, error) {
	response, err := conn.Transmit(ctx, []byte{0x00, 0xB0, 0x82, 0x00, 0x01})
	return apdu.Response(response).Status() == 0x6982, err
}

// Establish runs PACE on a freshly reset card. The connection that it returns
// takes and gives plain APDUs, and closing it closes conn. random may be nil.
func Establish(ctx context.Context, conn drivers.Conn, can string, random io.Reader) (drivers.Conn, error) {
	if err := CheckCAN(can); err != nil {
		return nil, fmt.Errorf("%w: %w", ErrFailed, err)
	}
	if random == nil {
		random = rand.Reader
	}
	h := handshake{conn, random}
	nonce, err := h.getNonce(ctx, can)
	if err != nil {
		return nil, err
	}
	key, err := h.mapNonce(ctx, nonce)
	if err != nil {
		return nil, err
	}
	channel, err := h.agree(ctx, key)
	if err != nil {
		return nil, err
	}
	return &secureConn{Conn: conn, channel: channel}, nil
}

// handshake has the steps of TR-03110 part 3 §B.1.
type handshake struct {
	conn   drivers.Conn
	random io.Reader
}

func failed(format string, args ...any) error {
	return fmt.Errorf("%w: %w", ErrFailed, fmt.Errorf(format, args...))
}

func (h handshake) getNonce(ctx context.Context, can string) ([]byte, error) {
	choose := apdu.Command{INS: 0x22, P1: 0xC1, P2: 0xA4, Data: []byte(pacecrypto.Choice)}
	response, err := h.conn.Transmit(ctx, choose.Bytes())
	if err != nil {
		return nil, err
	}
	if status := apdu.Response(response).Status(); status != apdu.OK {
		return nil, failed("the card answered %v when asked for ECDH with AES-128", status)
	}
	nonce, err := h.authenticate(ctx, nil, pacecrypto.TagNonce)
	if err != nil {
		return nil, err
	}
	if len(nonce) != pacecrypto.BlockSize {
		return nil, failed("the card's nonce has %d bytes", len(nonce))
	}
	pacecrypto.NonceCipher(can).Decrypt(nonce, nonce)
	return nonce, nil
}

func (h handshake) mapNonce(ctx context.Context, nonce []byte) (*pacecrypto.KeyPair, error) {
	mapping, err := pacecrypto.NewMappingKey(h.random)
	if err != nil {
		return nil, err
	}
	theirs, err := h.authenticate(ctx, pacecrypto.TLV(pacecrypto.TagTerminalMap, mapping.Public), pacecrypto.TagCardMap)
	if err != nil {
		return nil, err
	}
	key, err := mapping.Map(nonce, theirs, h.random)
	if err != nil {
		return nil, failed("%w", err)
	}
	return key, nil
}

func (h handshake) agree(ctx context.Context, key *pacecrypto.KeyPair) (*pacecrypto.Channel, error) {
	theirs, err := h.authenticate(ctx, pacecrypto.TLV(pacecrypto.TagTerminalKey, key.Public), pacecrypto.TagCardKey)
	if err != nil {
		return nil, err
	}
	channel, err := key.Agree(theirs)
	if err != nil {
		return nil, failed("%w", err)
	}
	ourToken := pacecrypto.TLV(pacecrypto.TagTerminalToken, channel.Token(theirs))
	token, err := h.authenticate(ctx, ourToken, pacecrypto.TagCardToken)
	if err != nil {
		return nil, err
	}
	if subtle.ConstantTimeCompare(token, channel.Token(key.Public)) != 1 {
		return nil, failed("the card did not prove that it knows the CAN")
	}
	return channel, nil
}

// authenticate sends one GENERAL AUTHENTICATE, and returns the object with the wanted tag.
func (h handshake) authenticate(ctx context.Context, object []byte, want byte) ([]byte, error) {
	const chained = 0x10
	// Real cards are known to take it with extended length.
	data := pacecrypto.TLV(pacecrypto.TagAuthentication, object)
	command := apdu.Command{CLA: chained, INS: 0x86, Data: data, Ne: apdu.MaxExtended}
	last := want == pacecrypto.TagCardToken
	if last {
		command.CLA = 0
	}
	raw, err := h.conn.Transmit(ctx, command.Bytes())
	switch status := apdu.Response(raw).Status(); {
	case err != nil:
		return nil, err
	case last && status.SW1() == 0x63:
		return nil, ErrWrongCAN
	case status == wrongLength:
		return nil, failed("GENERAL AUTHENTICATE was answered %v: %w", status, ErrNoExtendedLength)
	case status != apdu.OK && want == pacecrypto.TagNonce:
		// The card has just agreed to PACE, and readers refuse in words of their own.
		return nil, failed("the first command with extended length was answered %v; the reader may lack that", status)
	case status != apdu.OK:
		return nil, failed("the card answered %v to GENERAL AUTHENTICATE", status)
	}
	objects, _, _ := pacecrypto.CutTLV(apdu.Response(raw).Data(), pacecrypto.TagAuthentication)
	value, _, ok := pacecrypto.CutTLV(objects, want)
	if !ok {
		return nil, failed("the card's answer to GENERAL AUTHENTICATE lacks the tag %02X", want)
	}
	return bytes.Clone(value), nil
}

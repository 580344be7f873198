// Package t0 carries APDUs over the T=0 protocol (ISO/IEC 7816-3 §12.2).
// pcscd and the CCID driver leave this to the application.
package t0

import (
	"errors"
	"fmt"
	"slices"

	"apdugate/drivers"
	"apdugate/scenario/apdu"
)

const (
	insGetResponse = 0xC0
	insEnvelope    = 0xC2
	// maxRounds allows the longest response in pieces of 64 bytes.
	maxRounds = 1024
)

// Exchange sends one TPDU and returns an answer of at least two bytes.
type Exchange func(tpdu []byte) ([]byte, error)

// Transmit sends a command and collects the whole of its response.
func Transmit(exchange Exchange, command []byte) ([]byte, error) {
	started := false
	send := func(tpdu []byte) (apdu.Response, error) {
		response, err := exchange(tpdu)
		if err != nil && started && !errors.Is(err, drivers.ErrInDoubt) {
			err = fmt.Errorf("%w: %w", err, drivers.ErrInDoubt)
		}
		started = true
		return response, err
	}
	response, err := sendCommand(send, command)
	var data []byte
	for round := 0; err == nil && response.Status().SW1() == 0x61; round++ {
		if data = append(data, response.Data()...); round == maxRounds || len(data) > apdu.MaxExtended {
			return nil, fmt.Errorf("the card keeps announcing more data: %w", drivers.ErrInDoubt)
		}
		response, err = sendFixingLe(send, []byte{transportClass(command[0]), insGetResponse, 0, 0, response.Status().SW2()})
	}
	if err != nil {
		return nil, err
	}
	return append(data, response...), nil
}

type sender func(tpdu []byte) (apdu.Response, error)

func sendCommand(send sender, command []byte) (apdu.Response, error) {
	c, err := apdu.Parse(command)
	switch {
	case err != nil, len(command) == 4:
		return send(command) // what is not ISO 7816-4 goes out untouched
	case len(c.Data) == 0:
		c.Ne, c.Extended = min(c.Ne, apdu.MaxShort), false
		return sendFixingLe(send, c.Bytes())
	case len(c.Data) < apdu.MaxShort:
		c.Ne, c.Extended = 0, false // T=0 has no room for both lengths; 61xx follows
		return send(c.Bytes())
	}
	envelope := apdu.Command{CLA: transportClass(c.CLA), INS: insEnvelope}
	for envelope.Data = range slices.Chunk(command, apdu.MaxShort-1) {
		if response, err := send(envelope.Bytes()); err != nil || response.Status() != apdu.OK {
			return response, err
		}
	}
	return send([]byte{envelope.CLA, insEnvelope, 0, 0, 0}) // an empty one ends the command
}

// sendFixingLe repeats a command without data once if the card names another
// length. 6Cxx means that the card did not run it.
func sendFixingLe(send sender, tpdu []byte) (apdu.Response, error) {
	response, err := send(tpdu)
	if err != nil || response.Status().SW1() != 0x6C {
		return response, err
	}
	return send(append(tpdu[:4:4], response.Status().SW2()))
}

// transportClass keeps a class byte's logical channel and drops the rest.
func transportClass(cla byte) byte {
	switch {
	case cla == 0xA0: // GSM cards know no other class
		return cla
	case cla&0x40 != 0:
		return cla & 0x4F
	}
	return cla & 0x03
}

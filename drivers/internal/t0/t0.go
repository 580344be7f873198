// Package t0 carries APDUs over the T=0 protocol. pcscd and the CCID driver leave
// this to the application. The cases are named as in ISO/IEC 7816-3 §12.2.
//
// Where the standard would hand 61xx to a caller who has set no limit (an Le of
// zero bytes, or none), the rest is fetched, so that T=0 answers as T=1 would.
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

	moreData    = 0x61
	wrongLength = 0x6C

	// unlimited is more than any command can ask for.
	unlimited = 2 * apdu.MaxExtended
	// maxRounds allows the longest response in pieces of 16 bytes.
	maxRounds = apdu.MaxExtended / 16
)

// Exchange sends one TPDU and returns an answer of at least two bytes.
type Exchange func(tpdu []byte) ([]byte, error)

// Transmit sends a command and collects the whole of its response.
func Transmit(exchange Exchange, command []byte) ([]byte, error) {
	t := transfer{exchange: exchange, classes: transportClasses(command[0]), limit: unlimited}
	response, err := t.sendCommand(command)
	if err != nil {
		return nil, err
	}
	if t.mayHoldData(response) {
		return t.fetchUnannounced(response)
	}
	return t.fetchAnnounced(response)
}

// transfer is one command on its way.
type transfer struct {
	exchange Exchange
	// classes are the class bytes still to be tried for GET RESPONSE and ENVELOPE.
	classes []byte
	// limit is how many more bytes the caller takes.
	limit int
	// bothWays is set for a command of case 4.
	bothWays bool
	started  bool
}

func (t *transfer) sendCommand(raw []byte) (apdu.Response, error) {
	command, err := apdu.Parse(raw)
	if err != nil {
		return t.send(raw) // what is not ISO 7816-4 goes out untouched
	}
	t.limit = limitOf(command)
	switch {
	case len(command.Data) == 0 && command.Ne == 0: // case 1
		return t.send(append(raw[:4:4], 0))
	case len(command.Data) == 0: // 2S and 2E
		return t.read([4]byte(raw), t.limit)
	}
	t.bothWays = command.Ne > 0
	return t.sendData(command, raw) // 3S, 3E, 4S and 4E
}

func limitOf(command apdu.Command) int {
	isZeroLe := command.Ne == apdu.MaxExtended || command.Ne == apdu.MaxShort && !command.Extended
	if command.Ne == 0 || isZeroLe {
		return unlimited
	}
	return command.Ne
}

func (t *transfer) send(tpdu []byte) (apdu.Response, error) {
	response, err := t.exchange(tpdu)
	if err != nil && t.started && !errors.Is(err, drivers.ErrInDoubt) {
		err = fmt.Errorf("%w: %w", err, drivers.ErrInDoubt)
	}
	t.started = true
	return response, err
}

// read asks for up to length bytes. 6Cxx says that the card has not run the
// command, and which length it takes; the caller still gets no more than it asked for (2S.3).
func (t *transfer) read(header [4]byte, length int) (apdu.Response, error) {
	response, err := t.send(append(header[:], byte(min(length, apdu.MaxShort))))
	if err != nil || response.Status().SW1() != wrongLength {
		return response, err
	}
	response, err = t.send(append(header[:], response.Status().SW2()))
	if err != nil || len(response.Data()) <= t.limit {
		return response, err
	}
	return apdu.NewResponse(response[:t.limit], response.Status()), nil
}

// sendData leaves Le out, since a TPDU has room for one length only.
func (t *transfer) sendData(command apdu.Command, raw []byte) (apdu.Response, error) {
	if len(command.Data) < apdu.MaxShort {
		command.Ne = 0
		command.Extended = false
		return t.send(command.Bytes())
	}
	for piece := range slices.Chunk(raw, apdu.MaxShort-1) { // 3E.2
		response, err := t.envelope(piece)
		if err != nil || response.Status() != apdu.OK {
			return response, err
		}
	}
	return t.envelope(nil) // an empty one ends the command
}

func (t *transfer) envelope(piece []byte) (apdu.Response, error) {
	return t.inCardsClass(func(class byte) (apdu.Response, error) {
		return t.send(append([]byte{class, insEnvelope, 0, 0, byte(len(piece))}, piece...))
	})
}

func (t *transfer) getResponse(length int) (apdu.Response, error) {
	return t.inCardsClass(func(class byte) (apdu.Response, error) {
		return t.read([4]byte{class, insGetResponse}, length)
	})
}

// inCardsClass tries one class after another until the card knows the command, and keeps to that one.
func (t *transfer) inCardsClass(send func(class byte) (apdu.Response, error)) (apdu.Response, error) {
	for {
		response, err := send(t.classes[0])
		if err != nil || len(t.classes) == 1 || !refusesClass(response) {
			t.classes = t.classes[:1]
			return response, err
		}
		t.classes = t.classes[1:]
	}
}

// mayHoldData reports whether the card may have data without having said 61xx: after 9000 (4S.2), and
// after a warning, where ISO expects none (4S.4) and GlobalPlatform cards have some (GlobalPlatformPro #124).
func (t *transfer) mayHoldData(response apdu.Response) bool {
	status := response.Status()
	return t.bothWays && len(response.Data()) == 0 && (status == apdu.OK || isWarning(status))
}

func isWarning(status apdu.Status) bool { return status.SW1() == 0x62 || status.SW1() == 0x63 }

func isExecutionError(status apdu.Status) bool { return status.SW1() >= 0x64 && status.SW1() <= 0x66 }

// fetchUnannounced lets the command's own status word stand if the card has no data after all,
// for which cards have many words. A failure to deliver it is none of them.
func (t *transfer) fetchUnannounced(first apdu.Response) (apdu.Response, error) {
	response, err := t.getResponse(t.limit)
	if err == nil {
		response, err = t.fetchAnnounced(response)
	}
	switch {
	case err != nil:
		return nil, err
	case len(response.Data()) == 0 && !isExecutionError(response.Status()):
		return first, nil
	case response.Status() == apdu.OK:
		return apdu.NewResponse(response.Data(), first.Status()), nil
	}
	return response, nil
}

// fetchAnnounced follows 61xx until the card or the limit ends it (2E.2, 4S.3 and 4E.1).
func (t *transfer) fetchAnnounced(response apdu.Response) (apdu.Response, error) {
	var data []byte
	for round := 0; response.Status().SW1() == moreData && len(response.Data()) < t.limit; round++ {
		data = append(data, response.Data()...)
		if round == maxRounds || len(data) > apdu.MaxExtended {
			return nil, fmt.Errorf("the card keeps announcing more data: %w", drivers.ErrInDoubt)
		}
		t.limit -= len(response.Data())
		var err error
		response, err = t.getResponse(min(announced(response.Status()), t.limit))
		if err != nil {
			return nil, err
		}
	}
	return append(data, response...), nil
}

func announced(status apdu.Status) int {
	if status.SW2() == 0 {
		return apdu.MaxShort
	}
	return int(status.SW2())
}

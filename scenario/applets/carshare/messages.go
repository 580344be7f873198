package carshare

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
	"encoding/binary"
	"slices"

	"apdugate/scenario"
	"apdugate/scenario/apdu"
)

// The instructions. A vehicle's three of authentication are the reception's plus vehicleOffset.
const (
	insPersonalise = 0x10
	insHello       = 0x20
	insProof       = 0x22
	insSessionKey  = 0x24
	vehicleOffset  = 0x10
	insIgnition    = 0x40
	insDeduct      = 0x42
	insStop        = 0x44
	insRenew       = 0x50
	insBalance     = 0x52
	insTopUp       = 0x54
	insRefund      = 0x56
)

// What the two sides say to each other.
const (
	sayIgnition = "ignition"
	sayDeduct   = "deduct km"
	sayStop     = "stop"
	sayTopUp    = "topup km to"
	sayRefund   = "refund"

	ignitionOK   = "ignition ok"
	notEnough    = "not enough km"
	deductOK     = "deduct km ok"
	deductFailed = "deduct km failed: no balance"
	stopOK       = "stop ok"
	topUpOK      = "topup ok"
	refundOK     = "refund ok"
)

const swMore apdu.Status = 0x6310

const (
	blockSize = 255

	aesKeySize = 16
	tagSize    = 16
	// proofSize is the temporary key under RSA, and under that key the certificate, the nonce and a signature.
	proofSize   = signatureSize + cardCertificateSize + nonceSize + signatureSize + tagSize
	proofBlocks = proofSize/blockSize + 1
)

// sender is the first byte of a message's GCM nonce.
type sender byte

const (
	fromTerminal sender = 1
	fromCard     sender = 2
)

// aesKey protects messages with AES-128-GCM. Each is tied to its sender, instruction and number.
type aesKey []byte

func randomBytes(size int) []byte {
	random := make([]byte, size)
	rand.Read(random)
	return random
}

func (k aesKey) gcm(from sender, ins byte, number uint32) (aead cipher.AEAD, nonce []byte) {
	block, _ := aes.NewCipher(k) // its size is checked where it arrives
	aead, _ = cipher.NewGCM(block)
	return aead, binary.BigEndian.AppendUint32([]byte{byte(from), ins, 0, 0, 0, 0, 0, 0}, number)
}

func (k aesKey) seal(from sender, ins byte, number uint32, parts ...[]byte) []byte {
	aead, nonce := k.gcm(from, ins, number)
	return aead.Seal(nil, nonce, slices.Concat(parts...), nil)
}

func (k aesKey) open(from sender, ins byte, number uint32, sealed []byte) (message []byte, ok bool) {
	aead, nonce := k.gcm(from, ins, number)
	message, err := aead.Open(nil, nonce, sealed, nil)
	return message, err == nil
}

// session is what both sides know after the authentication.
type session struct {
	key   aesKey
	nonce []byte
	// next numbers the commands, from 0.
	next uint32
}

// receipt is what the card signs, so that a statement holds for one command of one session.
func (s *session) receipt(ins byte, number uint32, statement []byte) []byte {
	return slices.Concat([]byte{ins}, s.nonce, binary.BigEndian.AppendUint32(nil, number), statement)
}

func withKm(words string, km uint32) []byte { return binary.BigEndian.AppendUint32([]byte(words), km) }

func cutKm(message []byte, words string) (km uint32, ok bool) {
	rest, ok := bytes.CutPrefix(message, []byte(words))
	if !ok || len(rest) != 4 {
		return 0, false
	}
	return binary.BigEndian.Uint32(rest), true
}

// inBlocks sends data in as many commands as it needs. The card answers all but the last with more.
func inBlocks(ins byte, data []byte, more apdu.Status) (commands scenario.Scenario7816) {
	for number := 0; len(data) > 0; number++ {
		size := min(len(data), blockSize)
		expect := more
		if size == len(data) {
			expect = apdu.OK
		}
		command := apdu.Command{INS: ins, P2: byte(number), Data: data[:size]}
		commands = append(commands, scenario.Expect{expect}, scenario.Command(command.Bytes()))
		data = data[size:]
	}
	return commands
}

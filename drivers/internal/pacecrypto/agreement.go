// Package pacecrypto holds what both ends of PACE share (BSI TR-03110 part 3):
// ECDH with generic mapping on brainpoolP256r1, AES-128 and CMAC.
package pacecrypto

import (
	"bytes"
	"crypto/cipher"
	"crypto/sha1" //nolint:gosec // TR-03110 §A.2.3 derives AES-128 keys with it
	"errors"
	"io"
	"math/big"
	"slices"

	"github.com/ProtonMail/go-crypto/brainpool"
)

// Protocol is the content of the OID id-PACE-ECDH-GM-AES-CBC-CMAC-128.
const Protocol = "\x04\x00\x7F\x00\x07\x02\x02\x04\x02\x02"

// Choice is the data of the MSE:Set AT that asks for this protocol with the CAN.
const Choice = "\x80\x0A" + Protocol + "\x83\x01\x02"

// The tags of GENERAL AUTHENTICATE's data.
const (
	TagAuthentication = 0x7C
	TagNonce          = 0x80
	TagTerminalMap    = 0x81
	TagCardMap        = 0x82
	TagTerminalKey    = 0x83
	TagCardKey        = 0x84
	TagTerminalToken  = 0x85
	TagCardToken      = 0x86
)

const coordinateSize = 32

var (
	curve = brainpool.P256r1()

	errPoint = errors.New("the other side's public key is not a usable point of the curve")
)

type point struct{ x, y *big.Int }

func (p point) times(scalar []byte) point {
	x, y := curve.ScalarMult(p.x, p.y, scalar)
	return point{x, y}
}

func (p point) encode() []byte {
	x := p.x.FillBytes(make([]byte, coordinateSize))
	y := p.y.FillBytes(make([]byte, coordinateSize))
	return slices.Concat([]byte{0x04}, x, y)
}

// isValid also refuses the point at infinity. The cofactor is 1, so that is all there is to check.
func (p point) isValid() bool {
	prime := curve.Params().P
	return p.x.Cmp(prime) < 0 && p.y.Cmp(prime) < 0 && curve.IsOnCurve(p.x, p.y)
}

// KeyPair is an ephemeral key on some generator.
type KeyPair struct {
	Public []byte
	secret []byte
}

func newKeyPair(generator point, random io.Reader) (*KeyPair, error) {
	secret := make([]byte, coordinateSize)
	for range 128 { // two draws in three fit
		if _, err := io.ReadFull(random, secret); err != nil {
			return nil, err
		}
		if n := new(big.Int).SetBytes(secret); n.Sign() > 0 && n.Cmp(curve.Params().N) < 0 {
			return &KeyPair{generator.times(secret).encode(), secret}, nil
		}
	}
	return nil, errors.New("the random source gives no key")
}

func (k *KeyPair) sharedPoint(other []byte) (point, error) {
	defer clear(k.secret)
	if len(other) != 1+2*coordinateSize || other[0] != 0x04 || bytes.Equal(other, k.Public) {
		return point{}, errPoint
	}
	p := point{new(big.Int).SetBytes(other[1 : 1+coordinateSize]), new(big.Int).SetBytes(other[1+coordinateSize:])}
	if !p.isValid() {
		return point{}, errPoint
	}
	return p.times(k.secret), nil
}

func baseGenerator() point { return point{curve.Params().Gx, curve.Params().Gy} }

// NewMappingKey draws the first of a side's two keys.
func NewMappingKey(random io.Reader) (*KeyPair, error) { return newKeyPair(baseGenerator(), random) }

// Map uses up a mapping key, and draws the second key on the generator that the nonce leads to.
func (k *KeyPair) Map(nonce, other []byte, random io.Reader) (*KeyPair, error) {
	shared, err := k.sharedPoint(other)
	if err != nil {
		return nil, err
	}
	mapped := baseGenerator().times(nonce)
	if mapped.isValid() {
		mapped.x, mapped.y = curve.Add(mapped.x, mapped.y, shared.x, shared.y)
	}
	if !mapped.isValid() {
		return nil, errPoint
	}
	return newKeyPair(mapped, random)
}

// Agree uses up the second key, and returns the channel that both sides then share.
func (k *KeyPair) Agree(other []byte) (*Channel, error) {
	shared, err := k.sharedPoint(other)
	if err != nil {
		return nil, err
	}
	secret := shared.x.FillBytes(make([]byte, coordinateSize))
	return newChannel(deriveKey(secret, 1), deriveKey(secret, 2)), nil
}

func deriveKey(secret []byte, purpose byte) []byte {
	sum := sha1.Sum(slices.Concat(secret, []byte{0, 0, 0, purpose})) //nolint:gosec // see the import
	return sum[:BlockSize]
}

// NonceCipher returns the cipher under which the card sends its nonce.
func NonceCipher(can string) cipher.Block { return newAES(deriveKey([]byte(can), 3)) }

package pacecrypto

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/subtle"
	"encoding/binary"
	"errors"
	"slices"

	"github.com/chmike/cmac-go"
)

// BlockSize is also the size of a key and of the nonce.
const BlockSize = aes.BlockSize

// The tags of secure messaging (ISO/IEC 7816-4 §10).
const (
	TagPlain = 0x81
	// TagOddCryptogram is for an odd instruction, and lacks TagCryptogram's first byte.
	TagOddCryptogram = 0x85
	TagCryptogram    = 0x87
	TagMAC           = 0x8E
	TagLe            = 0x97
	TagStatus        = 0x99
)

const macSize = 8

var errPadding = errors.New("a cryptogram is not padded as it should be")

// Channel is one side's keys and send sequence counter.
type Channel struct {
	encryption cipher.Block
	macKey     []byte
	counter    uint64
}

func newAES(key []byte) cipher.Block {
	block, _ := aes.NewCipher(key) // its size is right
	return block
}

func newChannel(encryptionKey, macKey []byte) *Channel {
	return &Channel{encryption: newAES(encryptionKey), macKey: macKey}
}

func (c *Channel) mac(data []byte) []byte {
	h, _ := cmac.New(aes.NewCipher, c.macKey) // its size is right
	h.Write(data)
	return h.Sum(nil)[:macSize]
}

// Token proves to the owner of a public key that we agree on the channel.
func (c *Channel) Token(public []byte) []byte {
	return c.mac(append([]byte{0x7F}, TLV(0x49, append(TLV(0x06, []byte(Protocol)), TLV(0x86, public)...))...))
}

// Advance comes before each command and each response.
func (c *Channel) Advance() { c.counter++ }

func (c *Channel) counterBlock() []byte {
	return binary.BigEndian.AppendUint64(make([]byte, 8), c.counter)
}

func pad(data []byte) []byte {
	return slices.Concat(data, []byte{0x80}, make([]byte, BlockSize-1-len(data)%BlockSize))
}

// Seal appends the MAC to data objects. header is a command's first four bytes, or nil for a response.
func (c *Channel) Seal(header, objects []byte) []byte {
	covered := c.counterBlock()
	for _, part := range [][]byte{header, objects} {
		if len(part) > 0 {
			covered = append(covered, pad(part)...)
		}
	}
	return slices.Concat(objects, TLV(TagMAC, c.mac(covered)))
}

// Open checks the MAC, and returns the data objects before it.
func (c *Channel) Open(header, sealed []byte) (objects []byte, ok bool) {
	objects = sealed[:max(len(sealed)-macSize-2, 0)]
	return objects, subtle.ConstantTimeCompare(c.Seal(header, objects), sealed) == 1
}

func (c *Channel) initialVector() []byte {
	vector := c.counterBlock()
	c.encryption.Encrypt(vector, vector)
	return vector
}

// Encrypt returns the data object that carries data, or nothing for no data.
func (c *Channel) Encrypt(data []byte, oddInstruction bool) []byte {
	if len(data) == 0 {
		return nil
	}
	padded := pad(data)
	cipher.NewCBCEncrypter(c.encryption, c.initialVector()).CryptBlocks(padded, padded)
	if oddInstruction {
		return TLV(TagOddCryptogram, padded)
	}
	return TLV(TagCryptogram, append([]byte{0x01}, padded...))
}

// CutData takes the data, if there is any, off the front of authentic objects.
func (c *Channel) CutData(objects []byte) (data, rest []byte, err error) {
	if plain, rest, ok := CutTLV(objects, TagPlain); ok {
		return plain, rest, nil
	}
	data, rest, ok := CutTLV(objects, TagOddCryptogram)
	if !ok {
		if data, rest, ok = CutTLV(objects, TagCryptogram); !ok {
			return nil, objects, nil
		}
		data, ok = bytes.CutPrefix(data, []byte{0x01})
	}
	if !ok || len(data)%BlockSize != 0 {
		return nil, nil, errPadding
	}
	padded := make([]byte, len(data))
	cipher.NewCBCDecrypter(c.encryption, c.initialVector()).CryptBlocks(padded, data)
	data, ok = bytes.CutSuffix(bytes.TrimRight(padded, "\x00"), []byte{0x80})
	if !ok || len(padded)-len(data) > BlockSize {
		return nil, nil, errPadding
	}
	return data, rest, nil
}

// TLV encodes a value of under 16 MiB.
func TLV(tag byte, value []byte) []byte {
	length := bytes.TrimLeft(binary.BigEndian.AppendUint32(nil, uint32(len(value))), "\x00")
	if len(value) == 0 || len(value) > 0x7F {
		length = append([]byte{byte(min(len(value), 0x80) + len(length))}, length...)
	}
	return slices.Concat([]byte{tag}, length, value)
}

// CutTLV takes an object with this tag off the front of data.
// Cards write BER, so a length may be longer than it has to be.
func CutTLV(data []byte, tag byte) (value, rest []byte, ok bool) {
	if len(data) < 2 || data[0] != tag {
		return nil, data, false
	}
	size := int(data[1])
	body := data[2:]
	if size > 0x7F {
		width := size - 0x80
		size = 0
		if width == 0 || width > 3 || len(body) < width {
			return nil, data, false
		}
		for _, b := range body[:width] {
			size = size<<8 | int(b)
		}
		body = body[width:]
	}
	if len(body) < size {
		return nil, data, false
	}
	return body[:size], body[size:], true
}

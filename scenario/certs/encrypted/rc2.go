package encrypted

import (
	"crypto/cipher"
	"encoding/binary"
	"encoding/hex"
	"math/bits"
)

// rc2 decrypts as in RFC 2268. Windows, Java 8 and OpenSSL 1 encrypt the certificates in PKCS #12 with it,
// and Go's libraries keep theirs internal.
type rc2 [64]uint16

// rc2Permutation is PITABLE (RFC 2268 §2).
var rc2Permutation, _ = hex.DecodeString("" +
	"d978f9c419ddb5ed28e9fd794aa0d89dc67e37832b76538e624c6488448bfba2" +
	"179a59f587b34f1361456d8d09817d32bd8f40eb86b77b0bf09521225c6b4e82" +
	"54d66593ce60b21c7356c014a78cf1dc1275ca1f3bbee4d1423dd430a33cb626" +
	"6fbf0eda4669075727f21d9bbc944303f811c7f690ef3ee706c3d52fc8661ed7" +
	"08e8eade8052eef784aa72ac354d6a2a961ad2715a1549744b9fd05e0418a4ec" +
	"c2e0416e0f51cbcc2491af50a1f47039997c3a8523b8b47afc02365b25559731" +
	"2d5dfa98e38a92ae05df2910676cbac9d300e6cfe19ea82c6316013f58e289a9" +
	"0d38341bab33ffb0bb480c5fb9b1cd2ec5f3db47e5a59c770aa62068fe7fc1ad")

// newRC2 takes a key of up to 128 bytes, all of whose bits are effective.
func newRC2(key []byte) (cipher.Block, error) {
	var expanded [128]byte
	size := copy(expanded[:], key)
	for i := size; i < len(expanded); i++ {
		expanded[i] = rc2Permutation[expanded[i-1]+expanded[i-size]]
	}
	last := len(expanded) - size
	expanded[last] = rc2Permutation[expanded[last]]
	for i := last - 1; i >= 0; i-- {
		expanded[i] = rc2Permutation[expanded[i+1]^expanded[i+size]]
	}
	var words rc2
	for i := range words {
		words[i] = binary.LittleEndian.Uint16(expanded[2*i:])
	}
	return &words, nil
}

func (*rc2) BlockSize() int { return 8 }

func (*rc2) Encrypt(_, _ []byte) { panic("RC2 is for reading only") }

func (key *rc2) Decrypt(dst, src []byte) {
	var r [4]uint16
	for i := range r {
		r[i] = binary.LittleEndian.Uint16(src[2*i:])
	}
	rotations := [4]int{1, 2, 3, 5}
	for round := 15; round >= 0; round-- {
		for i := 3; i >= 0; i-- { // undo a mixing round
			previous := r[(i+3)%4]
			r[i] = bits.RotateLeft16(r[i], -rotations[i])
			r[i] -= key[4*round+i] + previous&r[(i+2)%4] + ^previous&r[(i+1)%4]
		}
		if round == 11 || round == 5 {
			for i := 3; i >= 0; i-- { // undo a mashing round
				r[i] -= key[r[(i+3)%4]&63]
			}
		}
	}
	for i, word := range r {
		binary.LittleEndian.PutUint16(dst[2*i:], word)
	}
}

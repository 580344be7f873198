package encrypted

import (
	"bytes"
	"crypto/md5" //nolint:gosec // to read old files
	"crypto/pbkdf2"
	"crypto/sha1" //nolint:gosec // to read old files
	"crypto/sha256"
	"crypto/sha512"
	"encoding/binary"
	"fmt"
	"hash"
	"math/big"
	"slices"
	"unicode/utf16"

	"golang.org/x/crypto/scrypt"

	"apdugate/scenario/internal/ber"
)

const (
	oidPBKDF2 = "1.2.840.113549.1.5.12"
	oidScrypt = "1.3.6.1.4.1.11591.4.11"

	// Bounds on the work that a file can ask for.
	maxIterations   = 10_000_000
	maxScryptMemory = 1 << 30
	maxKeySize      = 128
)

// digests holds each under its own identifier and under that of its HMAC.
var digests = map[string]func() hash.Hash{
	"1.2.840.113549.2.5": md5.New, "1.2.840.113549.2.6": md5.New,
	"1.3.14.3.2.26": sha1.New, "1.2.840.113549.2.7": sha1.New,
	"2.16.840.1.101.3.4.2.4": sha256.New224, "1.2.840.113549.2.8": sha256.New224,
	"2.16.840.1.101.3.4.2.1": sha256.New, "1.2.840.113549.2.9": sha256.New,
	"2.16.840.1.101.3.4.2.2": sha512.New384, "1.2.840.113549.2.10": sha512.New384,
	"2.16.840.1.101.3.4.2.3": sha512.New, "1.2.840.113549.2.11": sha512.New,
	"2.16.840.1.101.3.4.2.5": sha512.New512_224, "1.2.840.113549.2.12": sha512.New512_224,
	"2.16.840.1.101.3.4.2.6": sha512.New512_256, "1.2.840.113549.2.13": sha512.New512_256,
}

// secret is a password in the two encodings that derivations take.
type secret struct {
	plain []byte
	wide  []byte // UTF-16 with a terminator (RFC 7292 §B.1)
}

func newSecret(password string) secret {
	s := secret{plain: []byte(password)}
	for _, unit := range utf16.Encode([]rune(password + "\x00")) {
		s.wide = binary.BigEndian.AppendUint16(s.wide, unit)
	}
	return s
}

// widenedSecret takes each byte for a character, as OpenSSL 1.0 always does, and later ones if it is not UTF-8.
func widenedSecret(password string) secret {
	s := secret{plain: []byte(password)}
	for _, b := range []byte(password + "\x00") {
		s.wide = append(s.wide, 0, b)
	}
	return s
}

// identified splits an AlgorithmIdentifier.
func identified(algorithm ber.Element) (oid string, parameters ber.Element) {
	fields := algorithm.Children()
	id, _ := fields.Next(ber.OID)
	parameters, _ = fields.Any()
	return id.Dotted(), parameters
}

// readNumber returns the next INTEGER, or fallback if something else follows.
func readNumber(fields *ber.Reader, what string, fallback, limit int) (int, error) {
	element, ok := fields.Next(ber.Integer)
	if !ok {
		return fallback, nil
	}
	number := new(big.Int).SetBytes(element.Body)
	if number.Sign() == 0 || number.Cmp(big.NewInt(int64(limit))) > 0 {
		return 0, fmt.Errorf("its %s is not between 1 and %d", what, limit)
	}
	return int(number.Int64()), nil
}

func readSaltAndIterations(fields *ber.Reader) (salt []byte, iterations int, err error) {
	salt, ok := fields.Octets()
	if !ok {
		return nil, 0, errMalformed
	}
	iterations, err = readNumber(fields, "iteration count", 1, maxIterations)
	return salt, iterations, err
}

// deriveKey runs PBKDF2 (RFC 8018 §A.2) or scrypt (RFC 7914 §7). A size of 0 takes the one in the parameters.
func deriveKey(algorithm ber.Element, password secret, size int) ([]byte, error) {
	oid, parameters := identified(algorithm)
	if oid != oidPBKDF2 && oid != oidScrypt {
		return nil, unsupported{"key derivation", oid}
	}
	fields := parameters.Children()
	salt, cost, err := readSaltAndIterations(fields)
	if err != nil {
		return nil, err
	}
	if oid == oidScrypt {
		return deriveScrypt(fields, password, salt, cost, size)
	}
	stated, err := readNumber(fields, "key length", size, maxKeySize)
	if err != nil {
		return nil, err
	}
	if size == 0 {
		size = stated
	}
	digest := sha1.New
	if function, ok := fields.Next(ber.Sequence); ok {
		oid, _ := identified(function)
		digest = digests[oid]
		if digest == nil {
			return nil, unsupported{"key derivation", oid}
		}
	}
	return pbkdf2.Key(digest, string(password.plain), salt, cost, size)
}

func deriveScrypt(fields *ber.Reader, password secret, salt []byte, cost, size int) ([]byte, error) {
	blockSize, err := readNumber(fields, "scrypt block size", 1, min(1024, maxScryptMemory/128/cost))
	if err != nil {
		return nil, err
	}
	parallelism, err := readNumber(fields, "scrypt parallelism", 1, 16)
	if err != nil {
		return nil, err
	}
	if size == 0 {
		return nil, unsupported{"MAC", "scrypt"}
	}
	return scrypt.Key(password.plain, salt, cost, blockSize, parallelism, size)
}

// derivePBKDF1 is RFC 8018 §5.1.
func derivePBKDF1(digest func() hash.Hash, password secret, salt []byte, iterations int) []byte {
	return hashRepeatedly(digest(), slices.Concat(password.plain, salt), iterations)
}

func hashRepeatedly(h hash.Hash, data []byte, times int) []byte {
	var sum []byte
	for range times {
		h.Reset()
		h.Write(data)
		sum = h.Sum(sum[:0])
		data = sum
	}
	return sum
}

// What derivePKCS12 makes bytes for.
const (
	purposeKey = 1
	purposeIV  = 2
	purposeMAC = 3
)

// derivePKCS12 is RFC 7292 §B.2.
func derivePKCS12(digest func() hash.Hash, purpose byte, password secret, salt []byte, iterations, size int) []byte {
	h := digest()
	width := h.BlockSize()
	fillBlocks := func(pattern []byte) []byte {
		filled := make([]byte, (len(pattern)+width-1)/width*width)
		for i := range filled {
			filled[i] = pattern[i%len(pattern)]
		}
		return filled
	}
	diversifier := bytes.Repeat([]byte{purpose}, width)
	input := slices.Concat(fillBlocks(salt), fillBlocks(password.wide))
	var output []byte
	for len(output) < size {
		sum := hashRepeatedly(h, slices.Concat(diversifier, input), iterations)
		output = append(output, sum...)
		addend := fillBlocks(sum)
		for block := range slices.Chunk(input, width) {
			carry := 1
			for i := width - 1; i >= 0; i-- {
				carry += int(block[i]) + int(addend[i])
				block[i] = byte(carry)
				carry >>= 8
			}
		}
	}
	return output[:size]
}

package encrypted

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/des"  //nolint:gosec // to read old files
	"crypto/md5"  //nolint:gosec // as above
	"crypto/rc4"  //nolint:gosec // as above
	"crypto/sha1" //nolint:gosec // as above
	"hash"
	"slices"

	"apdugate/scenario/internal/ber"
)

const oidPBES2 = "1.2.840.113549.1.5.13"

// scheme is a cipher in CBC mode, or RC4 if newBlock is nil.
type scheme struct {
	keySize  int
	newBlock func(key []byte) (cipher.Block, error)
}

// pbes2Schemes are those of RFC 8018 §B.2.
var pbes2Schemes = map[string]scheme{
	"2.16.840.1.101.3.4.1.2":  {16, aes.NewCipher},
	"2.16.840.1.101.3.4.1.22": {24, aes.NewCipher},
	"2.16.840.1.101.3.4.1.42": {32, aes.NewCipher},
	"1.2.840.113549.3.7":      {24, des.NewTripleDESCipher},
	"1.3.14.3.2.7":            {8, des.NewCipher},
}

// pkcs12Schemes are those of RFC 7292 §C.
var pkcs12Schemes = map[string]scheme{
	"1.2.840.113549.1.12.1.1": {16, nil},
	"1.2.840.113549.1.12.1.2": {5, nil},
	"1.2.840.113549.1.12.1.3": {24, des.NewTripleDESCipher},
	"1.2.840.113549.1.12.1.4": {16, newTwoKeyDES},
	"1.2.840.113549.1.12.1.5": {16, newRC2},
	"1.2.840.113549.1.12.1.6": {5, newRC2},
}

// pbes1Schemes are those of RFC 8018 §A.3.
var pbes1Schemes = map[string]struct {
	scheme
	digest func() hash.Hash
}{
	"1.2.840.113549.1.5.3":  {scheme{8, des.NewCipher}, md5.New},
	"1.2.840.113549.1.5.6":  {scheme{8, newRC2}, md5.New},
	"1.2.840.113549.1.5.10": {scheme{8, des.NewCipher}, sha1.New},
	"1.2.840.113549.1.5.11": {scheme{8, newRC2}, sha1.New},
}

func newTwoKeyDES(key []byte) (cipher.Block, error) {
	return des.NewTripleDESCipher(slices.Concat(key, key[:8])) //nolint:gosec // to read old files
}

// decrypt returns one ASN.1 SEQUENCE.
func decrypt(algorithm ber.Element, ciphertext []byte, password secret) ([]byte, error) {
	oid, parameters := identified(algorithm)
	fields := parameters.Children()
	if oid == oidPBES2 {
		return decryptPBES2(fields, ciphertext, password)
	}
	pkcs12, isPKCS12 := pkcs12Schemes[oid]
	pbes1, isPBES1 := pbes1Schemes[oid]
	if !isPKCS12 && !isPBES1 {
		return nil, unsupported{"encryption", oid}
	}
	salt, iterations, err := readSaltAndIterations(fields)
	if err != nil {
		return nil, err
	}
	if isPBES1 {
		derived := derivePBKDF1(pbes1.digest, password, salt, iterations)
		return pbes1.decrypt(derived[:8], derived[8:16], ciphertext)
	}
	key := derivePKCS12(sha1.New, purposeKey, password, salt, iterations, pkcs12.keySize)
	iv := derivePKCS12(sha1.New, purposeIV, password, salt, iterations, 8)
	return pkcs12.decrypt(key, iv, ciphertext)
}

func decryptPBES2(fields *ber.Reader, ciphertext []byte, password secret) ([]byte, error) {
	derivation, _ := fields.Next(ber.Sequence)
	encryption, _ := fields.Next(ber.Sequence)
	oid, iv := identified(encryption)
	chosen, ok := pbes2Schemes[oid]
	if !ok {
		return nil, unsupported{"cipher", oid}
	}
	key, err := deriveKey(derivation, password, chosen.keySize)
	if err != nil {
		return nil, err
	}
	return chosen.decrypt(key, iv.Body, ciphertext)
}

func (s scheme) decrypt(key, iv, ciphertext []byte) ([]byte, error) {
	plaintext := make([]byte, len(ciphertext))
	if s.newBlock == nil {
		stream, err := rc4.NewCipher(key) //nolint:gosec // to read old files
		if err != nil {
			return nil, err
		}
		stream.XORKeyStream(plaintext, ciphertext)
		return plaintext, checkPlaintext(plaintext)
	}
	block, err := s.newBlock(key)
	if err != nil {
		return nil, err
	}
	if len(iv) != block.BlockSize() || len(ciphertext) == 0 || len(ciphertext)%len(iv) != 0 {
		return nil, errMalformed
	}
	cipher.NewCBCDecrypter(block, iv).CryptBlocks(plaintext, ciphertext)
	count := plaintext[len(plaintext)-1]
	plaintext, padded := bytes.CutSuffix(plaintext, bytes.Repeat([]byte{count}, int(count)))
	if !padded {
		return nil, ErrPassword
	}
	return plaintext, checkPlaintext(plaintext)
}

package seal

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"errors"
	"fmt"

	"github.com/go-jose/go-jose/v4"
)

const (
	maxJWEHeader = 1 << 10
	maxJWK       = 1 << 10
	maxKeyID     = 256
)

var (
	// ErrOtherKey is for a JWE that a key cannot open.
	ErrOtherKey = errors.New("the message was sealed to another key, or changed on its way")

	errNoPublicKey = errors.New("it must be the public JWK of a P-256 key")
)

// Key opens what was encrypted to its public half. It has no form in which it could be stored.
type Key struct {
	private *ecdsa.PrivateKey
	id      string
}

// NewKey draws one.
func NewKey() *Key {
	private, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		panic(err) // crypto/rand does not fail
	}
	return &Key{private: private}
}

// NewNamedKey draws one with a kid, for a topic on which others get messages too.
func NewNamedKey() *Key {
	key := NewKey()
	key.id = rand.Text()[:12]
	return key
}

// Public returns what senders need.
func (k *Key) Public() PublicKey {
	return PublicKey{jose.JSONWebKey{Key: &k.private.PublicKey, KeyID: k.id}}
}

// Encrypted is a JWE that has been taken apart.
type Encrypted struct{ jwe *jose.JSONWebEncryption }

// ParseEncrypted takes a compact JWE. It does no arithmetic.
func ParseEncrypted(message []byte) (Encrypted, error) {
	message = bytes.TrimSpace(message)
	header, rest, _ := bytes.Cut(message, []byte("."))
	if len(header) > maxJWEHeader {
		return Encrypted{}, fmt.Errorf("the JWE's header is larger than the limit of %d KiB", maxJWEHeader>>10)
	}
	jwe, err := jose.ParseEncryptedCompact(string(message),
		[]jose.KeyAlgorithm{jose.ECDH_ES}, []jose.ContentEncryption{jose.A256GCM})
	hasWrappedKey := !bytes.HasPrefix(rest, []byte("."))
	if err != nil || hasWrappedKey {
		return Encrypted{}, errors.New("this is not a compact JWE with ECDH-ES and A256GCM")
	}
	if err := refuseExtensions(jwe.Header); err != nil {
		return Encrypted{}, err
	}
	return Encrypted{jwe}, nil
}

// Decrypt returns the JWS inside, or [ErrOtherKey].
func (k *Key) Decrypt(message Encrypted) (string, error) {
	named := message.jwe.Header.KeyID
	if k.id != "" && named != "" && named != k.id {
		return "", ErrOtherKey
	}
	plain, err := message.jwe.Decrypt(k.private)
	if err != nil {
		return "", ErrOtherKey
	}
	return string(plain), nil
}

// PublicKey is one to encrypt to. In JSON it is a JWK.
type PublicKey struct{ jwk jose.JSONWebKey }

// IsZero reports a key that was never set.
func (k PublicKey) IsZero() bool { return k.jwk.Key == nil }

// Equal reports whether both are the same key.
func (k PublicKey) Equal(other PublicKey) bool {
	key, isSet := k.jwk.Key.(*ecdsa.PublicKey)
	return isSet && key.Equal(other.jwk.Key)
}

// MarshalJSON implements [encoding/json.Marshaler].
func (k PublicKey) MarshalJSON() ([]byte, error) { return k.jwk.MarshalJSON() }

// UnmarshalJSON refuses a private key, which its sender would have given away.
func (k *PublicKey) UnmarshalJSON(document []byte) error {
	var jwk jose.JSONWebKey
	if len(document) > maxJWK || jwk.UnmarshalJSON(document) != nil {
		return errNoPublicKey
	}
	key, isPublic := jwk.Key.(*ecdsa.PublicKey)
	if !isPublic || key.Curve != elliptic.P256() || len(jwk.KeyID) > maxKeyID {
		return errNoPublicKey
	}
	k.jwk = jose.JSONWebKey{Key: key, KeyID: jwk.KeyID}
	return nil
}

// Encrypt puts a JWS into a compact JWE, which names the key's kid if it has one.
func (k PublicKey) Encrypt(signed string) ([]byte, error) {
	encrypter, err := jose.NewEncrypter(jose.A256GCM, jose.Recipient{Algorithm: jose.ECDH_ES, Key: k.jwk}, nil)
	if err != nil {
		return nil, err
	}
	jwe, err := encrypter.Encrypt([]byte(signed))
	if err != nil {
		return nil, err
	}
	compact, err := jwe.CompactSerialize()
	return []byte(compact), err
}

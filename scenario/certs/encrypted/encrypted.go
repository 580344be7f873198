// Package encrypted opens PKCS #12 files and encrypted private keys for package certs.
// It is apart so that a gateway links none of it.
//
//	reader := encrypted.WithPassword(password)
//	signer, err := sign.LoadWith(reader, "signer.p12", "")
//
// It takes the weak ciphers of old files too, since refusing to read a file protects nothing.
// PKCS #12 is read by code of its own: the usual library parses what it finds with crypto/x509, and so
// cannot return brainpool keys or odd certificates. Nor does it take BER, or files without a MAC or a key.
package encrypted

import (
	"bytes"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/unicode/norm"

	"apdugate/scenario/certs"
	"apdugate/scenario/internal/ber"
)

// ErrPassword is for a wrong password. Damage to the encrypted bytes looks the same.
var ErrPassword = errors.New("the password is wrong")

var errMalformed = errors.New("the file is damaged")

// WithPassword returns a reader that opens files with this password, or with the empty one.
func WithPassword(password string) certs.Reader {
	reader := certs.Default()
	reader.Unlock = func(locked certs.Locked) (certs.Contents, error) {
		contents, err := Open(locked, password)
		if errors.Is(err, ErrPassword) && password != "" {
			return Open(locked, "")
		}
		return contents, err
	}
	return reader
}

// Open decrypts. An algorithm that it lacks gives an error that matches [errors.ErrUnsupported].
func Open(locked certs.Locked, password string) (certs.Contents, error) {
	for _, secret := range spellings(password) {
		contents, err := open(locked, secret)
		if !errors.Is(err, ErrPassword) {
			return contents, err
		}
	}
	return certs.Contents{}, ErrPassword
}

// spellings returns the bytes that the file's maker may have made of a password.
func spellings(password string) []secret {
	if password == "" { // in PKCS #12, some write the terminator of an empty string, and some do not
		return []secret{newSecret(""), {}}
	}
	fromCodePage, _ := charmap.Windows1252.NewDecoder().String(password) // every byte decodes
	toCodePage, err := charmap.Windows1252.NewEncoder().String(password)
	if err != nil {
		toCodePage = password
	}
	var secrets []secret
	add := func(s secret) {
		isSame := func(old secret) bool { return bytes.Equal(old.plain, s.plain) && bytes.Equal(old.wide, s.wide) }
		if !slices.ContainsFunc(secrets, isSame) {
			secrets = append(secrets, s)
		}
	}
	const mark = "\uFEFF"
	for _, spelling := range []string{
		password, strings.TrimSpace(password), norm.NFC.String(password), norm.NFD.String(password),
		fromCodePage, toCodePage,
		// OpenSSL keeps a password file's CR and its byte-order mark.
		password + "\r", mark + password, mark + password + "\r",
	} {
		if utf8.ValidString(spelling) {
			add(newSecret(spelling))
		}
		add(widenedSecret(spelling))
	}
	return secrets
}

func open(locked certs.Locked, password secret) (certs.Contents, error) {
	var key []byte
	var err error
	switch locked.Form {
	case certs.PKCS12:
		return openPKCS12(locked.Data, password)
	case certs.EncryptedPEM:
		key, err = openPEM(locked, password)
	default:
		info, _ := ber.First(locked.Data)
		key, err = openPKCS8(info, password)
	}
	if err != nil {
		return certs.Contents{}, err
	}
	return certs.Contents{Keys: [][]byte{key}}, nil
}

// openPKCS8 reads an EncryptedPrivateKeyInfo (RFC 5958 §3).
func openPKCS8(info ber.Element, password secret) ([]byte, error) {
	fields := info.Children()
	algorithm, _ := fields.Next(ber.Sequence)
	ciphertext, ok := fields.Octets()
	if !ok {
		return nil, errMalformed
	}
	return decrypt(algorithm, ciphertext, password)
}

func openPEM(locked certs.Locked, password secret) ([]byte, error) {
	block := &pem.Block{Headers: map[string]string{"DEK-Info": locked.DEKInfo}, Bytes: locked.Data}
	name, _, _ := strings.Cut(locked.DEKInfo, ",")
	if !slices.Contains([]string{"DES-CBC", "DES-EDE3-CBC", "AES-128-CBC", "AES-192-CBC", "AES-256-CBC"}, name) {
		return nil, unsupported{"cipher", name}
	}
	key, err := x509.DecryptPEMBlock(block, password.plain) //nolint:staticcheck // the form is weak, but people have it
	switch {
	case errors.Is(err, x509.IncorrectPasswordError):
		return nil, ErrPassword
	case err != nil:
		return nil, fmt.Errorf("%w: %w", errMalformed, err)
	}
	return key, checkPlaintext(key)
}

// checkPlaintext finds the wrong password that happened to give good padding.
func checkPlaintext(plaintext []byte) error {
	if element, err := ber.Parse(plaintext); err != nil || element.Tag != ber.Sequence {
		return ErrPassword
	}
	return nil
}

type unsupported struct{ what, name string }

func (u unsupported) Error() string {
	return fmt.Sprintf("its %s %.64s is not supported", u.what, u.name)
}

func (unsupported) Unwrap() error { return errors.ErrUnsupported }

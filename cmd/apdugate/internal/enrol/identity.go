package enrol

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"io/fs"

	"apdugate/cmd/internal/cli"
	"apdugate/scenario/certs"
	"apdugate/scenario/text"
)

// identityFiles keeps a key that is there, and a request that fits it and the name.
func (e *Enrolment) identityFiles(device string) (keyFile, requestFile cli.File, err error) {
	keyPath := e.path(keyName)
	encodedKey, err := text.ReadFile(keyPath)
	if errors.Is(err, fs.ErrNotExist) {
		encodedKey, err = newKey()
	}
	if err != nil {
		return cli.File{}, cli.File{}, err
	}
	key, err := certs.Default().DecodeKey(keyPath, encodedKey)
	if err != nil {
		return cli.File{}, cli.File{}, cli.Hint(err, "enrol never replaces a key; remove it if it is of no use")
	}
	requestPath := e.path(requestName)
	request, _ := text.ReadFile(requestPath) // there may be none
	if !isRequestFor(request, device, key) {
		request, err = newRequest(device, key)
	}
	return secretFile(keyPath, encodedKey), publicFile(requestPath, request), err
}

func newKey() ([]byte, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	der, err := x509.MarshalPKCS8PrivateKey(key)
	return pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der}), err
}

func isRequestFor(encoded []byte, device string, key crypto.Signer) bool {
	request, err := certs.DecodeRequest(encoded)
	if err != nil {
		return false
	}
	return request.Subject.CommonName == device && certs.Matches(&x509.Certificate{PublicKey: request.PublicKey}, key)
}

func newRequest(device string, key crypto.Signer) ([]byte, error) {
	template := &x509.CertificateRequest{Subject: pkix.Name{CommonName: device}}
	der, err := x509.CreateCertificateRequest(rand.Reader, template, key)
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE REQUEST", Bytes: der}), err
}

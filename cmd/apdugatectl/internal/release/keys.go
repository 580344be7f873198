package release

import (
	"crypto/ed25519"
	"crypto/x509"
	"encoding/pem"

	"apdugate/cmd/internal/cli"
	"apdugate/scenario/certs"
)

// CreateKey writes base.key and base.pub, and overwrites nothing.
func CreateKey(base string) error {
	public, private, err := ed25519.GenerateKey(nil)
	if err != nil {
		return err
	}
	privateDER, err := x509.MarshalPKCS8PrivateKey(private)
	if err != nil {
		return err
	}
	publicDER, err := x509.MarshalPKIXPublicKey(public)
	if err != nil {
		return err
	}
	return cli.CreateFiles(
		cli.File{Path: base + ".key", Mode: 0o600, Content: toPEM("PRIVATE KEY", privateDER)},
		cli.File{Path: base + ".pub", Mode: 0o644, Content: toPEM("PUBLIC KEY", publicDER)},
	)
}

func toPEM(label string, der []byte) []byte {
	return pem.EncodeToMemory(&pem.Block{Type: label, Bytes: der})
}

// ReadKeys reads private release keys.
func ReadKeys(reader certs.Reader, paths ...string) ([]ed25519.PrivateKey, error) {
	var keys []ed25519.PrivateKey
	for _, path := range paths {
		signer, err := reader.ReadKeyFile(path)
		if err != nil {
			return nil, cli.Usage(err)
		}
		key, ok := signer.(ed25519.PrivateKey)
		if !ok {
			return nil, cli.Usagef(`%s is not an Ed25519 key, as "apdugatectl release key" makes`, path)
		}
		keys = append(keys, key)
	}
	return keys, nil
}

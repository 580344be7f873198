package devpki

import (
	"errors"
	"fmt"
	"io/fs"
	"os"

	"apdugate/scenario/certs"
)

// Save writes base+".pem" and base+".key", both or neither. It overwrites nothing.
func (id *Identity) Save(base string) error {
	key, err := id.KeyPEM()
	if err != nil {
		return err
	}
	if err := writeNew(base+".key", key, 0o600); err != nil {
		return err
	}
	if err := writeNew(base+".pem", id.CertPEM(), 0o644); err != nil {
		return errors.Join(err, os.Remove(base+".key"))
	}
	return nil
}

func writeNew(path string, data []byte, mode fs.FileMode) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
	if err != nil {
		return err
	}
	_, err = file.Write(data)
	if err = errors.Join(err, file.Close()); err != nil {
		return errors.Join(err, os.Remove(path))
	}
	return nil
}

// Load reads what [Identity.Save] wrote.
func Load(base string) (*Identity, error) {
	chain, err := certs.ReadFiles(base + ".pem")
	if err != nil {
		return nil, err
	}
	key, err := certs.ReadKeyFile(base + ".key")
	if err != nil {
		return nil, err
	}
	if !certs.Matches(chain[0], key) {
		return nil, fmt.Errorf("%[1]s.key does not belong to %[1]s.pem", base)
	}
	return &Identity{Cert: chain[0], Key: key}, nil
}

// Package carsharekeys keeps the keys of a car-sharing installation in one folder: ca.key and ca.pub for the
// authority, and NAME.key and NAME.cert for each terminal. A terminal works without ca.key.
package carsharekeys

import (
	"crypto/rsa"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"apdugate/cmd/internal/cli"
	"apdugate/scenario/applets/carshare"
	"apdugate/scenario/certs"
	"apdugate/scenario/text"
)

// certificateBlock is the PEM type, with the version of this stored format.
const certificateBlock = "CARSHARE CERTIFICATE V1"

var terminalNames = map[carshare.Role]string{carshare.Reception: "reception", carshare.Vehicle: "vehicle"}

// TerminalName is what a new folder calls the terminal of a role.
func TerminalName(role carshare.Role) string { return terminalNames[role] }

// Folder is the path of one.
type Folder string

func (f Folder) path(name string) string { return filepath.Join(string(f), name) }

// Create makes an authority, and a terminal of each role. It writes all files or none, and overwrites nothing.
func (f Folder) Create() error {
	authority, files, err := f.newAuthority()
	if err != nil {
		return err
	}
	for _, role := range []carshare.Role{carshare.Reception, carshare.Vehicle} {
		terminalFiles, err := f.newTerminal(authority, role)
		if err != nil {
			return err
		}
		files = append(files, terminalFiles...)
	}
	if err := os.MkdirAll(string(f), 0o750); err != nil {
		return err
	}
	return cli.CreateFiles(files...)
}

func (f Folder) newAuthority() (carshare.Authority, []cli.File, error) {
	key, keyFile, err := f.newKey("ca")
	if err != nil {
		return carshare.Authority{}, nil, err
	}
	public, err := x509.MarshalPKIXPublicKey(&key.PublicKey)
	if err != nil {
		return carshare.Authority{}, nil, err
	}
	return carshare.Authority{Key: key}, []cli.File{keyFile, f.pemFile("ca.pub", 0o644, "PUBLIC KEY", public)}, nil
}

func (f Folder) newTerminal(authority carshare.Authority, role carshare.Role) ([]cli.File, error) {
	name := TerminalName(role)
	key, keyFile, err := f.newKey(name)
	if err != nil {
		return nil, err
	}
	certificate, err := authority.CertifyTerminal(role, &key.PublicKey)
	if err != nil {
		return nil, err
	}
	return []cli.File{keyFile, f.pemFile(name+".cert", 0o644, certificateBlock, certificate)}, nil
}

func (f Folder) newKey(name string) (*rsa.PrivateKey, cli.File, error) {
	key, err := carshare.NewKey()
	if err != nil {
		return nil, cli.File{}, err
	}
	der, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return nil, cli.File{}, err
	}
	return key, f.pemFile(name+".key", 0o600, "PRIVATE KEY", der), nil
}

func (f Folder) pemFile(name string, mode fs.FileMode, label string, content []byte) cli.File {
	block := &pem.Block{Type: label, Bytes: content}
	return cli.File{Path: f.path(name), Mode: mode, Content: pem.EncodeToMemory(block)}
}

// Authority reads the key that certifies cards.
func (f Folder) Authority() (carshare.Authority, error) {
	key, err := f.readKey("ca")
	return carshare.Authority{Key: key}, err
}

// Terminal reads a terminal's files, and checks that they belong together.
func (f Folder) Terminal(name string) (carshare.Identity, error) {
	key, err := f.readKey(name)
	if err != nil {
		return carshare.Identity{}, err
	}
	certificate, err := f.readBlock(name + ".cert")
	if err != nil {
		return carshare.Identity{}, err
	}
	if certificate.Type != certificateBlock {
		return carshare.Identity{}, cli.Usagef("%s is not a %s", f.path(name+".cert"), certificateBlock)
	}
	authority, err := f.readBlock("ca.pub")
	if err != nil {
		return carshare.Identity{}, err
	}
	identity, err := checkedIdentity(key, certificate.Bytes, authority.Bytes)
	if err != nil {
		return carshare.Identity{}, cli.Usagef("%s in %s: %w", name, f, err)
	}
	return identity, nil
}

func checkedIdentity(key *rsa.PrivateKey, certificate, authorityDER []byte) (carshare.Identity, error) {
	authority, err := carshare.ParsePublicKey(authorityDER)
	if err != nil {
		return carshare.Identity{}, err
	}
	identity := carshare.Identity{Key: key, Certificate: certificate, Authority: authority}
	_, err = carshare.NewTerminal(nil, identity)
	return identity, err
}

func (f Folder) readKey(name string) (*rsa.PrivateKey, error) {
	path := f.path(name + ".key")
	signer, err := certs.ReadKeyFile(path)
	if err != nil {
		return nil, explainUnreadable(err)
	}
	key, isRSA := signer.(*rsa.PrivateKey)
	if !isRSA {
		return nil, cli.Usagef("%s is not an RSA key", path)
	}
	return key, nil
}

func (f Folder) readBlock(name string) (*pem.Block, error) {
	data, err := text.ReadFile(f.path(name))
	if err != nil {
		return nil, explainUnreadable(err)
	}
	blocks, err := certs.Blocks(data)
	if err != nil {
		return nil, cli.Usagef("%s: %w", f.path(name), err)
	}
	return blocks[0], nil
}

func explainUnreadable(err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		err = cli.Hint(err, `"apdugatectl carshare init" makes these files, and --dir names their folder`)
	}
	return cli.Usage(err)
}

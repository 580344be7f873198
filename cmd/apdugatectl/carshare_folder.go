package main

import (
	"cmp"
	"crypto/rsa"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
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

// carshareFolder holds ca.key and ca.pub, and NAME.key and NAME.cert for each terminal.
type carshareFolder string

func (f carshareFolder) path(name string) string { return filepath.Join(string(f), name) }

func (f carshareFolder) create() error {
	var files []cli.File
	add := func(name string, mode fs.FileMode, kind string, content []byte) {
		files = append(files, cli.File{Path: f.path(name), Mode: mode, Content: pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: content})})
	}
	addKey := func(name string) (*rsa.PrivateKey, error) {
		key, err := carshare.NewKey()
		if err != nil {
			return nil, err
		}
		der, err := x509.MarshalPKCS8PrivateKey(key)
		add(name+".key", 0o600, "PRIVATE KEY", der)
		return key, err
	}
	ca, err := addKey("ca")
	if err != nil {
		return err
	}
	public, err := x509.MarshalPKIXPublicKey(&ca.PublicKey)
	add("ca.pub", 0o644, "PUBLIC KEY", public)
	for role, name := range terminalNames {
		key, keyErr := addKey(name)
		if keyErr != nil {
			return keyErr
		}
		certificate, certifyErr := carshare.Authority{Key: ca}.CertifyTerminal(role, &key.PublicKey)
		add(name+".cert", 0o644, certificateBlock, certificate)
		err = cmp.Or(err, certifyErr)
	}
	if err = cmp.Or(err, os.MkdirAll(string(f), 0o750)); err != nil {
		return err
	}
	return cli.CreateFiles(files...)
}

func (f carshareFolder) explain(err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		err = cli.Hint(err, `"apdugatectl carshare init" makes these files, and --dir names their folder`)
	}
	return cli.Usage(err)
}

func (f carshareFolder) key(name string) (*rsa.PrivateKey, error) {
	signer, err := certs.ReadKeyFile(f.path(name + ".key"))
	key, isRSA := signer.(*rsa.PrivateKey)
	if err == nil && !isRSA {
		err = fmt.Errorf("%s is not an RSA key", f.path(name+".key"))
	}
	return key, f.explain(err)
}

func (f carshareFolder) authority() (carshare.Authority, error) {
	key, err := f.key("ca")
	return carshare.Authority{Key: key}, err
}

func (f carshareFolder) identity(name string) (identity carshare.Identity, err error) {
	if identity.Key, err = f.key(name); err != nil {
		return identity, err
	}
	certificate, err := f.block(name + ".cert")
	if err != nil {
		return identity, err
	} else if certificate.Type != certificateBlock {
		return identity, cli.Usagef("%s is not a %s", f.path(name+".cert"), certificateBlock)
	}
	authority, err := f.block("ca.pub")
	if err != nil {
		return identity, err
	}
	identity.Certificate = certificate.Bytes
	if identity.Authority, err = carshare.ParsePublicKey(authority.Bytes); err == nil {
		_, err = carshare.NewTerminal(nil, identity)
	}
	if err != nil {
		return identity, cli.Usagef("%s in %s: %w", name, f, err)
	}
	return identity, nil
}

func (f carshareFolder) block(name string) (*pem.Block, error) {
	data, err := text.ReadFile(f.path(name))
	if err != nil {
		return nil, f.explain(err)
	}
	blocks, err := certs.Blocks(data)
	if err != nil {
		return nil, cli.Usagef("%s: %w", f.path(name), err)
	}
	return blocks[0], nil
}

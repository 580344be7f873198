// Package pki keeps a development PKI in one folder: it issues, revokes, and answers for what it has issued.
//
// There are two CAs, so that a TLS certificate cannot sign scenarios. The signers' CA lists its certificates in
// index.json, and tells of revocations by OCSP. The broker's CA certifies logins, which are gateways and clients,
// and tells of revocations by a CRL; package revocation holds its records.
//
// No key or certificate is ever overwritten, and lock files keep two commands from losing each other's changes.
package pki

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"apdugate/cmd/apdugatectl/internal/revocation"
	"apdugate/cmd/internal/cli"
	"apdugate/scenario/devpki"
)

// The identities that every PKI has.
const (
	SignerCA    = "signer-ca"
	BrokerCA    = "broker-ca"
	FirstSigner = "signer"
	FirstBroker = "broker"
)

// CRLName is the CRL's file, in the PKI's folder and in Mosquitto's.
const CRLName = BrokerCA + ".crl"

const (
	indexName   = "index.json"
	archiveName = "issued"
	revokedName = "revoked.json"
)

// Folder holds NAME.pem and NAME.key for each identity, an index of the signers, and what the
// broker's CA has issued and revoked.
type Folder string

// Path returns that of a file in the folder.
func (f Folder) Path(name string) string { return filepath.Join(string(f), name) }

func (f Folder) archive() revocation.Archive { return revocation.Archive(f.Path(archiveName)) }

func (f Folder) loadCA(name string) (*devpki.Identity, error) {
	ca, err := devpki.Load(f.Path(name))
	return ca, explainMissing(err)
}

// createLock makes a file that no other command has made.
func (f Folder) createLock(name string) (*os.File, error) {
	lock, err := os.OpenFile(f.Path(name), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if errors.Is(err, fs.ErrExist) {
		return nil, cli.Hint(errors.New("another pki command is at work"), "if none is, delete %s", f.Path(name))
	}
	return lock, explainMissing(err)
}

func explainMissing(err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return cli.Usage(cli.Hint(err, `make a PKI with "apdugatectl pki init", or name its folder with --dir`))
	}
	return err
}

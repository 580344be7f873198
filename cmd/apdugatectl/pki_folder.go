package main

import (
	"crypto"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"math/big"
	"os"
	"path/filepath"
	"slices"
	"time"

	"apdugate/agent/api"
	"apdugate/cmd/apdugatectl/internal/replace"
	"apdugate/cmd/apdugatectl/internal/revocation"
	"apdugate/cmd/internal/cli"
	"apdugate/scenario/devpki"
	"apdugate/scenario/text"
)

const (
	signerCA = "signer-ca"
	brokerCA = "broker-ca"

	pkiIndexName    = "index.json"
	pkiIndexVersion = 1

	archiveName = "issued"
	revokedName = "revoked.json"
	crlName     = brokerCA + ".crl"
)

// pkiFolder holds NAME.pem and NAME.key for each identity, an index of the signers, and what the
// broker's CA has issued and revoked.
type pkiFolder string

// pkiIndex is a stored format: see docs/development.md before changing it.
type pkiIndex struct {
	Version int            `json:"version"`
	OCSPURL string         `json:"ocspUrl"`
	Signers []issuedSigner `json:"signers"`
}

type issuedSigner struct {
	Name      string    `json:"name"`
	Serial    string    `json:"serial"` // hex
	RevokedAt time.Time `json:"revokedAt,omitzero"`
}

func (f pkiFolder) path(name string) string { return filepath.Join(string(f), name) }

func (f pkiFolder) explain(err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return cli.Usage(cli.Hint(err, `make a PKI with "apdugatectl pki init", or name its folder with --dir`))
	}
	return err
}

func (f pkiFolder) announce(name string, err error) error {
	if err == nil {
		cli.Printf("wrote %s.pem and %s.key\n", f.path(name), f.path(name))
	}
	return err
}

func (f pkiFolder) issue(caName string, template *x509.Certificate) (*devpki.Identity, error) {
	name := template.Subject.CommonName
	if err := api.CheckName(name); err != nil {
		return nil, cli.Usage(err)
	}
	ca, err := devpki.Load(f.path(caName))
	if err != nil {
		return nil, f.explain(err)
	}
	identity, err := ca.Issue(template)
	if err != nil {
		return nil, err
	}
	if err = identity.Save(f.path(name)); errors.Is(err, fs.ErrExist) {
		return nil, fmt.Errorf("the name %q is taken, and its files are left as they are", name)
	}
	if err == nil && caName == brokerCA {
		err = f.archive().Add(identity.Cert)
	}
	return identity, err
}

// certify issues a login for a key that stays with its owner.
func (f pkiFolder) certify(name string, key crypto.PublicKey) (*x509.Certificate, error) {
	ca, err := devpki.Load(f.path(brokerCA))
	if err != nil {
		return nil, f.explain(err)
	}
	revoked, err := revocation.ReadList(f.path(revokedName))
	if err != nil {
		return nil, err
	}
	if err := revoked.CheckKey(key); err != nil {
		return nil, cli.Hint(fmt.Errorf("the request is refused: %w", err), "make a request with a new key")
	}
	cert, err := ca.Certify(devpki.Client(name), key)
	if err != nil {
		return nil, err
	}
	return cert, f.archive().Add(cert)
}

func (f pkiFolder) archive() revocation.Archive { return revocation.Archive(f.path(archiveName)) }

// beginRevocations gives a new PKI its archive, and an empty CRL.
func (f pkiFolder) beginRevocations() error {
	ca, err := devpki.Load(f.path(brokerCA))
	if err != nil {
		return err
	}
	crl, err := ca.CRL(nil)
	if err != nil {
		return err
	}
	return errors.Join(replace.File(f.path(crlName), crl), f.archive().Add(ca.Cert))
}

func (f pkiFolder) issueSigner(name string) error {
	return f.changeIndex(func(index *pkiIndex) error {
		signer, err := f.issue(signerCA, devpki.Signer(name, index.OCSPURL))
		if err == nil {
			index.Signers = append(index.Signers, issuedSigner{Name: name, Serial: signer.Cert.SerialNumber.Text(16)})
		}
		return err
	})
}

func (f pkiFolder) revokeSigner(name string) error {
	return f.changeIndex(func(index *pkiIndex) error {
		for i, signer := range index.Signers { // a name recurs if its files were deleted and made again
			if signer.Name == name && signer.RevokedAt.IsZero() {
				index.Signers[i].RevokedAt = time.Now().UTC().Truncate(time.Second)
			}
		}
		return nil
	})
}

// responder reads the index for each request, so that a revocation shows at once.
func (f pkiFolder) responder() (*devpki.Responder, error) {
	if _, err := f.readIndex(); err != nil {
		return nil, err
	}
	ca, err := devpki.Load(f.path(signerCA))
	return &devpki.Responder{CA: ca, Lookup: func(serial *big.Int) (devpki.Standing, error) {
		index, err := f.readIndex()
		if err != nil {
			return devpki.Standing{}, err
		}
		i := slices.IndexFunc(index.Signers, func(s issuedSigner) bool { return s.Serial == serial.Text(16) })
		if i < 0 {
			return devpki.Standing{}, nil
		}
		return devpki.Standing{Issued: true, RevokedAt: index.Signers[i].RevokedAt}, nil
	}}, err
}

func (f pkiFolder) readIndex() (*pkiIndex, error) {
	data, err := text.ReadFile(f.path(pkiIndexName))
	if err != nil {
		return nil, f.explain(err)
	}
	var index pkiIndex
	if err := json.Unmarshal([]byte(text.Decode(data)), &index); err != nil {
		return nil, fmt.Errorf("%s: %w", f.path(pkiIndexName), err)
	}
	if index.Version != pkiIndexVersion {
		return nil, fmt.Errorf("%s has version %d, and this program knows %d", f.path(pkiIndexName), index.Version, pkiIndexVersion)
	}
	return &index, nil
}

// changeIndex rewrites the index in one step. The new file is also the lock, so
// that two commands at once cannot lose a revocation.
func (f pkiFolder) changeIndex(change func(*pkiIndex) error) error {
	lock, err := f.lock(pkiIndexName + ".new")
	if err != nil {
		return err
	}
	pending := lock.Name()
	index, err := f.readIndex()
	if err == nil {
		err = change(index)
	}
	if err == nil {
		_, err = lock.Write(index.encode())
	}
	if err = errors.Join(err, lock.Sync(), lock.Close()); err != nil {
		return errors.Join(err, os.Remove(pending))
	}
	return os.Rename(pending, f.path(pkiIndexName))
}

// lock makes a file that no other command has made.
func (f pkiFolder) lock(name string) (*os.File, error) {
	lock, err := os.OpenFile(f.path(name), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if errors.Is(err, fs.ErrExist) {
		return nil, cli.Hint(errors.New("another pki command is at work"), "if none is, delete %s", f.path(name))
	}
	return lock, f.explain(err)
}

func (index *pkiIndex) encode() []byte {
	data, _ := json.MarshalIndent(index, "", "  ") // it holds nothing that JSON lacks
	return append(data, '\n')
}

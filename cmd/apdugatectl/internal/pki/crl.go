package pki

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"apdugate/cmd/apdugatectl/internal/replace"
	"apdugate/cmd/apdugatectl/internal/revocation"
	"apdugate/cmd/internal/cli"
	"apdugate/scenario/devpki"
)

// WriteCRL writes it into the PKI's folder, and into Mosquitto's if one is named.
// It returns the files that it has written, also after an error.
func (f Folder) WriteCRL(mosquittoDir string) (written []string, err error) {
	revoked, err := f.lockRevokedLogins()
	if err != nil {
		return nil, err
	}
	defer revoked.unlock()
	mosquitto, err := revoked.readMosquittoCRL(mosquittoDir)
	if err != nil {
		return nil, err
	}
	return revoked.publish(mosquitto)
}

// revokedLogins keeps other commands out until unlock, so that none writes a CRL that lacks this one's entries.
type revokedLogins struct {
	folder Folder
	ca     *devpki.Identity
	list   *revocation.List
	lock   *os.File
}

func (f Folder) lockRevokedLogins() (*revokedLogins, error) {
	ca, err := f.loadCA(BrokerCA)
	if err != nil {
		return nil, err
	}
	lock, err := f.createLock(revokedName + ".lock")
	if err != nil {
		return nil, err
	}
	revoked := &revokedLogins{folder: f, ca: ca, lock: lock}
	revoked.list, err = f.readRevoked()
	if err != nil {
		revoked.unlock()
		return nil, err
	}
	return revoked, nil
}

func (f Folder) readRevoked() (*revocation.List, error) {
	list, err := revocation.ReadList(f.Path(revokedName))
	if err != nil {
		return nil, err
	}
	if err := list.CheckCovers(f.Path(CRLName)); err != nil {
		return nil, cli.Hint(fmt.Errorf("%s: %w", f.Path(revokedName), err),
			"put it back from a backup; or delete that CRL, and revoke its names again")
	}
	return list, nil
}

func (r *revokedLogins) unlock() {
	r.lock.Close()
	os.Remove(r.lock.Name())
}

func (r *revokedLogins) save() error {
	return replace.File(r.folder.Path(revokedName), r.list.Encode())
}

// mosquittoCRL is Mosquitto's crlfile. The zero value is none.
type mosquittoCRL struct {
	path            string
	listsOfOtherCAs []byte
}

func (r *revokedLogins) readMosquittoCRL(dir string) (mosquittoCRL, error) {
	if dir == "" {
		return mosquittoCRL{}, nil
	}
	path := filepath.Join(dir, CRLName)
	lists, err := revocation.OtherLists(filepath.Join(dir, BrokerCA+".pem"), path, r.ca.Cert)
	if errors.Is(err, revocation.ErrOtherCA) {
		return mosquittoCRL{}, cli.Hint(cli.Usagef("%w, so this CRL would lock everyone out", err),
			`name the broker's PKI with --dir; with a CA of your own, see "A stolen key" in docs/fleet.md`)
	}
	return mosquittoCRL{path: path, listsOfOtherCAs: lists}, err
}

func (r *revokedLogins) publish(mosquitto mosquittoCRL) (written []string, err error) {
	crl, err := r.list.CRL(r.ca)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", r.folder.Path(revokedName), err)
	}
	if err := replace.File(r.folder.Path(CRLName), crl); err != nil {
		return nil, err
	}
	written = append(written, r.folder.Path(CRLName))
	if mosquitto.path == "" {
		return written, nil
	}
	if err := replace.File(mosquitto.path, append(crl, mosquitto.listsOfOtherCAs...)); err != nil {
		return written, err
	}
	return append(written, mosquitto.path), nil
}

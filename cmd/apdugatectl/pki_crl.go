package main

import (
	"crypto/x509"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"apdugate/cmd/apdugatectl/internal/revocation"
	"apdugate/cmd/internal/cli"
	"apdugate/scenario/devpki"
)

type pkiCRL struct {
	Mosquitto string `placeholder:"DIR" help:"Write it into Mosquitto's folder too, as in /etc/mosquitto/apdugate."`
}

func (*pkiCRL) Help() string {
	return `"pki init" and "pki revoke" do this too. It is for a PKI that has no ` + crlName + `, without which the shipped Mosquitto configuration does not start.`
}

func (c *pkiCRL) Run(p *program) error {
	ca, list, unlock, err := p.PKI.Dir.openRevocations()
	if err != nil {
		return err
	}
	defer unlock()
	otherLists, err := listsToKeep(c.Mosquitto, ca.Cert)
	if err != nil {
		return err
	}
	return p.PKI.Dir.publishCRL(ca, list, c.Mosquitto, otherLists)
}

// listsToKeep returns those of other CAs in Mosquitto's folder, if one is named.
func listsToKeep(mosquitto string, ca *x509.Certificate) ([]byte, error) {
	if mosquitto == "" {
		return nil, nil
	}
	lists, err := revocation.OtherLists(filepath.Join(mosquitto, brokerCA+".pem"), filepath.Join(mosquitto, crlName), ca)
	if errors.Is(err, revocation.ErrOtherCA) {
		return nil, cli.Hint(cli.Usagef("%w, so this CRL would lock everyone out", err),
			`name the broker's PKI with --dir; with a CA of your own, see "A stolen key" in docs/fleet.md`)
	}
	return lists, err
}

// openRevocations keeps other commands out until unlock, so that none writes a CRL that lacks this one's entries.
func (f pkiFolder) openRevocations() (ca *devpki.Identity, list *revocation.List, unlock func(), err error) {
	if ca, err = devpki.Load(f.path(brokerCA)); err != nil {
		return nil, nil, nil, f.explain(err)
	}
	lock, err := f.lock(revokedName + ".lock")
	if err != nil {
		return nil, nil, nil, err
	}
	unlock = func() {
		lock.Close()
		os.Remove(lock.Name())
	}
	if list, err = f.readRevoked(); err != nil {
		unlock()
		return nil, nil, nil, err
	}
	return ca, list, unlock, nil
}

func (f pkiFolder) readRevoked() (*revocation.List, error) {
	list, err := revocation.ReadList(f.path(revokedName))
	if err != nil {
		return nil, err
	}
	if err := list.CheckCovers(f.path(crlName)); err != nil {
		return nil, cli.Hint(fmt.Errorf("%s: %w", f.path(revokedName), err),
			"put it back from a backup; or delete that CRL, and revoke its names again")
	}
	return list, nil
}

func (f pkiFolder) publishCRL(ca *devpki.Identity, list *revocation.List, mosquitto string, otherLists []byte) error {
	crl, err := list.CRL(ca)
	if err != nil {
		return fmt.Errorf("%s: %w", f.path(revokedName), err)
	}
	if err := writeAndSay(f.path(crlName), crl); err != nil || mosquitto == "" {
		return err
	}
	return writeAndSay(filepath.Join(mosquitto, crlName), append(crl, otherLists...))
}

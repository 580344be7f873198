package main

import (
	"crypto/x509"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"apdugate/cmd/apdugatectl/internal/inventory"
	"apdugate/cmd/apdugatectl/internal/replace"
	"apdugate/cmd/apdugatectl/internal/revocation"
	"apdugate/cmd/internal/cli"
	"apdugate/scenario/devpki"
	"apdugate/scenario/text"
)

type pkiRevoke struct {
	Name   string          `arg:"" help:"The name of a signer, a gateway or a client."`
	Issued []string        `sep:"none" placeholder:"FILE" help:"A certificate of that name, of which the PKI has no copy."`
	List   inventoryFlag   `embed:""`
	Files  brokerFileFlags `embed:""`
}

func (*pkiRevoke) Help() string {
	return `For a gateway or a client, it revokes every certificate of that name or of its keys, and writes the CRL. That refuses new connections to Mosquitto. With an inventory it also marks the name there and writes the broker's rules without it, which stops a connection that is open, and is what NATS goes by.

Example:

    sudo apdugatectl pki revoke gw-07 --inventory inventory.toml \
      --mosquitto /etc/mosquitto/apdugate
    sudo systemctl reload mosquitto`
}

func (c *pkiRevoke) Run(p *program) error {
	if c.Files.NATS != "" && c.List.Inventory == "" {
		return cli.Usagef("--nats needs --inventory, since NATS reads no CRL")
	}
	folder := p.PKI.Dir
	index, err := folder.readIndex()
	if err != nil {
		return err
	}
	isSigner := slices.ContainsFunc(index.Signers, func(s issuedSigner) bool { return s.Name == c.Name })
	if !isSigner {
		return c.revokeLogin(folder)
	}
	if err := folder.revokeSigner(c.Name); err != nil {
		return err
	}
	cli.Printf("revoked %s; a gateway learns of it when its cached answer is renewed\n", c.Name)
	// A request can be signed under a signer's name too. Without the broker's CA there is nothing to revoke that with.
	if _, err := os.Stat(folder.path(brokerCA + ".key")); err != nil {
		return nil //nolint:nilerr // see above
	}
	if err := c.revokeLogin(folder); !errors.Is(err, errNoLogin) {
		return err
	}
	return nil
}

var errNoLogin = errors.New("this PKI has no signer, gateway or client of that name")

// revokeLogin stores the revocation before all that follows from it, so that a second run completes the first.
func (c *pkiRevoke) revokeLogin(folder pkiFolder) error {
	ca, list, unlock, err := folder.openRevocations()
	if err != nil {
		return err
	}
	defer unlock()
	issued, err := c.issued(folder, ca.Cert)
	if err != nil {
		return err
	}
	revoked := list.Revoke(c.Name, issued, time.Now())
	if len(revoked) == 0 {
		return cli.Hint(cli.Usagef("%.70q: %w", c.Name, errNoLogin),
			"give its certificate with --issued, or shut the name out by a [[revoked]] block in the inventory")
	}
	marked, inv, err := c.markInInventory(revoked)
	if err != nil {
		return cli.Usage(err)
	}
	if err := replace.File(folder.path(revokedName), list.Encode()); err != nil {
		return err
	}
	for _, entry := range revoked {
		cli.Printf("revoked %s, serial number %s\n", entry.Name, entry.Serial)
	}
	err = folder.publishCRL(ca, list, c.Files.Mosquitto)
	if inv != nil {
		err = errors.Join(err, writeAndSay(c.List.Inventory, marked), c.Files.writeRules(inv))
	}
	if err != nil {
		return cli.Hint(err, "the broker does not know of it yet; mend this, and run the same command again")
	}
	c.sayWhatIsLeft(folder.archive().IsAsOldAs(ca.Cert))
	return nil
}

// issued also looks where "pki device" puts its files, for those from before the PKI kept copies.
func (c *pkiRevoke) issued(folder pkiFolder, ca *x509.Certificate) ([]*x509.Certificate, error) {
	issued, err := folder.archive().Logins(ca)
	if err != nil {
		return nil, err
	}
	for _, path := range c.Issued {
		logins, err := revocation.ReadLogins(path, c.Name, ca)
		if err != nil {
			return nil, cli.Usage(err)
		}
		issued = append(issued, logins...)
	}
	return slices.Concat(issued, revocation.FindLogins(string(folder), ca), revocation.FindLogins(".", ca)), nil
}

// markInInventory returns its new content, and nil if none is named.
func (c *pkiRevoke) markInInventory(revoked []revocation.Entry) ([]byte, *inventory.Inventory, error) {
	if c.List.Inventory == "" {
		return nil, nil, nil
	}
	data, err := text.ReadFile(c.List.Inventory)
	if err != nil {
		return nil, nil, err
	}
	var names []string
	for _, entry := range revoked {
		names = append(names, entry.Name)
	}
	slices.Sort(names)
	return inventory.Revoke(c.List.Inventory, data, slices.Compact(names), time.Now())
}

func (c *pkiRevoke) sayWhatIsLeft(hasAllCopies bool) {
	if !hasAllCopies {
		cli.Printf("this PKI lacks copies of what an older apdugatectl signed with --csr;\n")
		cli.Printf("if a certificate is missing above, give it with --issued\n")
	}
	switch {
	case c.List.Inventory == "" && c.Files.Mosquitto == "":
		cli.Printf("give the CRL to Mosquitto as its crlfile, and restart it; a reload ends no open connection\n")
	case c.List.Inventory == "":
		cli.Printf("see that crlfile is switched on, and restart Mosquitto; without an inventory, a reload ends no open connection\n")
	case c.Files == brokerFileFlags{}:
		cli.Printf("give the broker the CRL and the rules of \"fleet acl\", and reload it\n")
	default:
		cli.Printf("it is shut out once the broker has reloaded\n")
	}
}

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
	return p.PKI.Dir.publishCRL(ca, list, c.Mosquitto)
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

func (f pkiFolder) publishCRL(ca *devpki.Identity, list *revocation.List, mosquitto string) error {
	crl, err := list.CRL(ca)
	if err != nil {
		return fmt.Errorf("%s: %w", f.path(revokedName), err)
	}
	if err := writeAndSay(f.path(crlName), crl); err != nil || mosquitto == "" {
		return err
	}
	return writeAndSay(filepath.Join(mosquitto, crlName), crl)
}

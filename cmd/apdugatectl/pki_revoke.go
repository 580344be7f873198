package main

import (
	"crypto/x509"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"apdugate/agent/api"
	"apdugate/cmd/apdugatectl/internal/inventory"
	"apdugate/cmd/apdugatectl/internal/replace"
	"apdugate/cmd/apdugatectl/internal/revocation"
	"apdugate/cmd/internal/cli"
	"apdugate/scenario/certs"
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
	if err := api.CheckName(c.Name); err != nil {
		return cli.Usage(err)
	}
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
		return c.revokeLogin(folder, false)
	}
	if err := folder.revokeSigner(c.Name); err != nil {
		return err
	}
	cli.Printf("revoked %s; a gateway learns of it when its cached answer is renewed\n", c.Name)
	// A request can be signed under a signer's name too. Without the broker's CA there is nothing to revoke that with.
	if _, err := os.Stat(folder.path(brokerCA + ".key")); err != nil {
		return nil //nolint:nilerr // see above
	}
	if err := c.revokeLogin(folder, true); !errors.Is(err, errNoLogin) {
		return err
	}
	return nil
}

var errNoLogin = errors.New("this PKI has no signer, gateway or client of that name")

// revokeLogin stores the revocation before all that follows from it, so that a second run completes the first.
func (c *pkiRevoke) revokeLogin(folder pkiFolder, isSigner bool) error {
	ca, list, unlock, err := folder.openRevocations()
	if err != nil {
		return err
	}
	defer unlock()
	issued, err := c.issued(folder, ca.Cert)
	if err != nil {
		return err
	}
	isBroker, isLogin := c.roles(folder, issued)
	if isBroker && !isLogin && c.checkListed(isSigner) != nil {
		return cli.Hint(cli.Usagef("%s is a broker, and neither gateways nor the nodes of NATS read a CRL", c.Name),
			"if its key is stolen, make a new PKI, and have everyone trust that one's CA in this one's place")
	}
	revoked := list.Revoke(c.Name, issued, time.Now())
	if len(revoked) == 0 {
		if err := c.checkListed(isSigner); err != nil {
			return err
		}
	}
	marked, inv, err := c.markInInventory(revoked)
	if err != nil {
		return c.refuseInventory(err)
	}
	otherLists, err := listsToKeep(c.Files.Mosquitto, ca.Cert)
	if err != nil {
		return fmt.Errorf("%w\nthe login of %s has not been revoked", err, c.Name)
	}
	if err := replace.File(folder.path(revokedName), list.Encode()); err != nil {
		return err
	}
	for _, entry := range revoked {
		cli.Printf("revoked %s, serial number %s\n", entry.Name, entry.Serial)
	}
	err = folder.publishCRL(ca, list, c.Files.Mosquitto, otherLists)
	if inv != nil {
		err = errors.Join(err, writeAndSay(c.List.Inventory, marked), c.Files.writeRules(inv))
	}
	if err != nil {
		return cli.Hint(err, "the broker does not know of it yet; mend this, and run the same command again")
	}
	c.sayWhatCRLLacks(len(revoked), folder.archive().IsAsOldAs(ca.Cert))
	c.sayWhatIsLeft(len(revoked) > 0)
	if isBroker {
		cli.Printf("that holds for its login only: its certificate as a broker is still trusted\n")
	}
	return nil
}

// roles says what the certificates of the name are for.
func (c *pkiRevoke) roles(folder pkiFolder, issued []*x509.Certificate) (isBroker, isLogin bool) {
	for _, cert := range issued {
		if cert.Subject.CommonName == c.Name {
			isBroker = isBroker || revocation.IsBrokers(cert)
			isLogin = isLogin || !revocation.IsBrokers(cert)
		}
	}
	own, _ := certs.ReadFiles(folder.path(c.Name + ".pem")) // one that only serves is not among the logins
	return isBroker || slices.ContainsFunc(own, revocation.IsBrokers), isLogin
}

// checkListed is for a name without a certificate, which only an inventory can shut out.
func (c *pkiRevoke) checkListed(isSigner bool) error {
	inv, err := c.List.load()
	switch {
	case err != nil && !isSigner:
		return c.refuseInventory(err)
	case err != nil || inv == nil || !inv.Lists(c.Name):
		return cli.Hint(cli.Usagef("%.70q: %w", c.Name, errNoLogin),
			"give its certificate with --issued, or an --inventory that lists it")
	}
	return nil
}

func (c *pkiRevoke) refuseInventory(err error) error {
	return cli.Hint(cli.Usagef("%w\nthe login of %s has not been revoked", err, c.Name),
		"mend the inventory, and run the same command again")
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
	names := []string{c.Name}
	for _, entry := range revoked {
		names = append(names, entry.Name)
	}
	slices.Sort(names)
	return inventory.Revoke(c.List.Inventory, data, slices.Compact(names), time.Now())
}

func (c *pkiRevoke) sayWhatCRLLacks(revoked int, hasAllCopies bool) {
	switch {
	case revoked == 0:
		cli.Printf("revoked %s in the inventory only\n", c.Name)
		cli.Printf("the CRL lacks it, since this PKI has no copy of its certificate: its key can\n")
		cli.Printf("still log in at Mosquitto, without any right; give the certificate with --issued\n")
	case !hasAllCopies:
		cli.Printf("this PKI lacks copies of what an older apdugatectl signed with --csr;\n")
		cli.Printf("if a certificate is missing above, give it with --issued\n")
	}
}

func (c *pkiRevoke) sayWhatIsLeft(isOnCRL bool) {
	switch {
	case c.List.Inventory == "" && c.Files.Mosquitto == "":
		cli.Printf("give the CRL to Mosquitto as its crlfile, and restart it; a reload ends no open connection\n")
	case c.List.Inventory == "":
		cli.Printf("see that crlfile is switched on, and restart Mosquitto; without an inventory, a reload ends no open connection\n")
	case c.Files == brokerFileFlags{}:
		cli.Printf("give the broker the CRL and the rules of \"fleet acl\", and reload it\n")
	case !isOnCRL:
		cli.Printf("it loses its rights once the broker has reloaded\n")
	default:
		cli.Printf("it is shut out once the broker has reloaded\n")
	}
}

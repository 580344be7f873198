package main

import (
	"apdugate/cmd/apdugatectl/internal/acl"
	"apdugate/cmd/apdugatectl/internal/pki"
	"apdugate/cmd/internal/cli"
)

type pkiRevoke struct {
	Name   string          `arg:"" help:"The name of a signer, a gateway or a client."`
	Issued []string        `sep:"none" placeholder:"FILE" help:"A certificate of that name, of which the PKI has no copy."`
	List   inventoryFlag   `embed:""`
	Files  brokerFileFlags `embed:""`
}

func (*pkiRevoke) Help() string {
	return "For a gateway or a client, it revokes every certificate of that name or of its keys, and writes the " +
		"CRL. That refuses new connections to Mosquitto. With an inventory it also marks the name there and " +
		`writes the broker's rules without it, which stops a connection that is open, and is what NATS goes by.

Example:

    sudo apdugatectl pki revoke gw-07 --inventory inventory.toml \
      --mosquitto /etc/mosquitto/apdugate
    sudo systemctl reload mosquitto`
}

func (c *pkiRevoke) Run(p *program) error {
	outcome, err := p.PKI.Dir.Revoke(pki.Revocation{
		Name:             c.Name,
		CertificateFiles: c.Issued,
		SearchDir:        ".", // where "pki device --csr" writes
		InventoryFile:    c.List.Inventory,
		Broker:           acl.Files(c.Files),
	})
	c.print(outcome)
	return err
}

func (c *pkiRevoke) print(outcome pki.Outcome) {
	if outcome.SignerRevoked {
		cli.Printf("revoked %s; a gateway learns of it when its cached answer is renewed\n", c.Name)
	}
	for _, entry := range outcome.OnCRL {
		cli.Printf("revoked %s, serial number %s\n", entry.Name, entry.Serial)
	}
	printWritten(outcome.WrittenFiles)
	if !outcome.LoginRevoked {
		return
	}
	c.printWhatCRLLacks(outcome)
	c.printWhatIsLeft(len(outcome.OnCRL) > 0)
	if outcome.StillTrustedAsBroker {
		cli.Printf("that holds for its login only: its certificate as a broker is still trusted\n")
	}
}

func (c *pkiRevoke) printWhatCRLLacks(outcome pki.Outcome) {
	switch {
	case len(outcome.OnCRL) == 0:
		cli.Printf("revoked %s in the inventory only\n", c.Name)
		cli.Printf("the CRL lacks it, since this PKI has no copy of its certificate: its key can\n")
		cli.Printf("still log in at Mosquitto, without any right; give the certificate with --issued\n")
	case outcome.MayLackCopies:
		cli.Printf("this PKI lacks copies of what an older apdugatectl signed with --csr;\n")
		cli.Printf("if a certificate is missing above, give it with --issued\n")
	}
}

func (c *pkiRevoke) printWhatIsLeft(isOnCRL bool) {
	switch {
	case c.List.Inventory == "" && c.Files.Mosquitto == "":
		cli.Printf("give the CRL to Mosquitto as its crlfile, and restart it; a reload ends no open connection\n")
	case c.List.Inventory == "":
		cli.Printf("see that crlfile is switched on, and restart Mosquitto;" +
			" without an inventory, a reload ends no open connection\n")
	case c.Files == brokerFileFlags{}:
		cli.Printf("give the broker the CRL and the rules of \"fleet acl\", and reload it\n")
	case !isOnCRL:
		cli.Printf("it loses its rights once the broker has reloaded\n")
	default:
		cli.Printf("it is shut out once the broker has reloaded\n")
	}
}

type pkiCRL struct {
	Mosquitto string `placeholder:"DIR" help:"Write it into Mosquitto's folder too, as in /etc/mosquitto/apdugate."`
}

func (*pkiCRL) Help() string {
	return `"pki init" and "pki revoke" do this too. It is for a PKI that has no ` + pki.CRLName +
		", without which the shipped Mosquitto configuration does not start."
}

func (c *pkiCRL) Run(p *program) error {
	written, err := p.PKI.Dir.WriteCRL(c.Mosquitto)
	printWritten(written)
	return err
}

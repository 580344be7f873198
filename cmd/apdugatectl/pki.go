package main

import (
	"cmp"
	"context"
	"net"
	"os"
	"path/filepath"

	"apdugate/agent/api"
	"apdugate/cmd/apdugatectl/internal/pki"
	"apdugate/cmd/internal/cli"
)

type pkiCommand struct {
	Dir pki.Folder `default:"pki" env:"APDUGATE_PKI" placeholder:"DIR" help:"The PKI's folder (default pki)."`

	Init   pkiInit   `cmd:"" help:"Make two CAs, a signer, and certificates for a broker, a gateway and two clients."`
	Signer pkiSigner `cmd:"" help:"Issue a scenario signer's certificate."`
	Device pkiClient `cmd:"" help:"Issue a gateway's TLS certificate, or sign its request."`
	Client pkiClient `cmd:"" help:"Issue a client's TLS certificate."`
	Broker pkiBroker `cmd:"" help:"Issue a broker's TLS certificate."`
	Revoke pkiRevoke `cmd:"" help:"Revoke a signer, a gateway or a client."`
	CRL    pkiCRL    `cmd:"" name:"crl" help:"Write the list of revoked gateways and clients."`
	OCSP   pkiOCSP   `cmd:"" name:"ocsp" help:"Answer OCSP requests about the signers."`
	Staple pkiStaple `cmd:"" help:"Write an OCSP response about a signer, to staple to JWTs."`
}

func (*pkiCommand) Help() string {
	return "The keys lie unprotected in one folder, so this is for development only. Signers and TLS have " +
		"separate CAs, so that a TLS certificate cannot sign scenarios. No key or certificate is ever " +
		`overwritten.

Example:

    apdugatectl pki init --host broker.example --device gw-01
    apdugatectl pki ocsp`
}

type pkiInit struct {
	Host    []string `default:"localhost,127.0.0.1" help:"The broker's host names and addresses."`
	Device  []string `default:"gw-01" placeholder:"NAME" help:"The gateways (default gw-01)."`
	Client  []string `default:"practice,operator" placeholder:"NAME" help:"The clients (default practice and operator)."`
	OCSPURL string   `name:"ocsp-url" default:"http://127.0.0.1:8880" help:"Where gateways will find \"pki ocsp\"."`
}

func (c *pkiInit) Run(p *program) error {
	plan := pki.Plan{BrokerHosts: c.Host, Devices: c.Device, Clients: c.Client, OCSPURL: c.OCSPURL}
	if err := p.PKI.Dir.Create(plan); err != nil {
		return err
	}
	cli.Printf("made %s, with a .pem and a .key for each of:\n", filepath.Clean(string(p.PKI.Dir)))
	row := func(name, use string) { cli.Printf("  %-12s %s\n", name, use) }
	row(pki.SignerCA, "the gateways' trust.anchors")
	row(pki.FirstSigner, "signs scenarios")
	row(pki.BrokerCA, "the CA of all TLS certificates")
	row(pki.FirstBroker, "the broker")
	for _, name := range c.Device {
		row(name, "a gateway")
	}
	for _, name := range c.Client {
		row(name, "a client")
	}
	return nil
}

func printIssued(folder pki.Folder, name string) {
	cli.Printf("wrote %s.pem and %s.key\n", folder.Path(name), folder.Path(name))
}

type pkiSigner struct {
	Name string `arg:"" help:"The signer's name, which also names its files."`
}

func (c *pkiSigner) Run(p *program) error {
	if err := p.PKI.Dir.IssueSigner(c.Name); err != nil {
		return err
	}
	printIssued(p.PKI.Dir, c.Name)
	return nil
}

type pkiClient struct {
	Name string `arg:"" help:"The name in topics, which also names the files."`
	CSR  string `name:"csr" placeholder:"FILE" help:"A request, as \"apdugate enrol\" makes, to sign in place of a new key. - is standard input."`
	Out  string `short:"o" placeholder:"FILE" help:"With --csr, where to write the certificate (default NAME.pem)."`
}

func (*pkiClient) Help() string {
	return `Example:

    apdugatectl pki device gw-07 --csr device.csr`
}

func (c *pkiClient) Run(p *program) error {
	if c.CSR != "" {
		return c.signRequest(p.PKI.Dir)
	}
	if c.Out != "" {
		return cli.Usagef("--out goes with --csr")
	}
	if err := p.PKI.Dir.IssueLogin(c.Name); err != nil {
		return err
	}
	printIssued(p.PKI.Dir, c.Name)
	return nil
}

func (c *pkiClient) signRequest(folder pki.Folder) error {
	if err := api.CheckName(c.Name); err != nil { // before anyone waits for standard input
		return cli.Usage(err)
	}
	source, request, err := cli.ReadInput(c.CSR)
	if err != nil {
		return err
	}
	cert, err := folder.SignRequest(c.Name, source, request)
	if err != nil {
		return err
	}
	path := cmp.Or(c.Out, c.Name+".pem")
	if err := cli.CreateFiles(cli.File{Path: path, Mode: 0o644, Content: cert}); err != nil {
		return cli.Hint(err, "--out names another file")
	}
	cli.Printf("wrote %s; give it to the gateway with: sudo apdugate enrol --cert FILE\n", path)
	return nil
}

type pkiBroker struct {
	Name string   `arg:"" help:"A name for the files."`
	Host []string `required:"" help:"The broker's host names and addresses."`

	Cluster bool `help:"Let it log in at the other nodes of a cluster too."`
}

func (c *pkiBroker) Run(p *program) error {
	issue := p.PKI.Dir.IssueBroker
	if c.Cluster {
		issue = p.PKI.Dir.IssueClusterNode
	}
	if err := issue(c.Name, c.Host); err != nil {
		return err
	}
	printIssued(p.PKI.Dir, c.Name)
	return nil
}

type pkiStaple struct {
	Name string `arg:"" optional:"" default:"signer" help:"The signer's name."`
	Out  string `short:"o" required:"" placeholder:"FILE" help:"Where to write the DER."`
}

func (c *pkiStaple) Run(p *program) error {
	response, err := p.PKI.Dir.Staple(c.Name)
	if err != nil {
		return err
	}
	return os.WriteFile(c.Out, response, 0o600)
}

type pkiOCSP struct {
	Listen string `default:"127.0.0.1:8880" help:"The address to listen on."`
}

func (c *pkiOCSP) Run(ctx context.Context, p *program) error {
	responder, err := p.PKI.Dir.Responder()
	if err != nil {
		return err
	}
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", c.Listen)
	if err != nil {
		return err
	}
	cli.Printf("answering OCSP at http://%s until interrupted\n", listener.Addr().String())
	return pki.ServeOCSP(ctx, listener, responder)
}

package main

import (
	"cmp"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"time"

	"apdugate/agent/api"
	"apdugate/cmd/internal/cli"
	"apdugate/scenario/certs"
	"apdugate/scenario/devpki"
)

type pkiCommand struct {
	Dir pkiFolder `default:"pki" env:"APDUGATE_PKI" placeholder:"DIR" help:"The PKI's folder (default pki)."`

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
	return `The keys lie unprotected in one folder, so this is for development only. Signers and TLS have separate CAs, so that a TLS certificate cannot sign scenarios. No key or certificate is ever overwritten.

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

// Run builds the PKI beside its place and renames it there, so that a failure leaves nothing behind.
func (c *pkiInit) Run(p *program) error {
	final := filepath.Clean(string(p.PKI.Dir))
	if entries, _ := os.ReadDir(final); len(entries) > 0 {
		return cli.Hint(fmt.Errorf("%s is not empty", final), `choose another --dir, or add to it with "pki signer", "pki device" or "pki client"`)
	}
	if address, err := url.Parse(c.OCSPURL); err != nil || address.Scheme != "http" || address.Host == "" {
		return cli.Usagef("--ocsp-url must be an http:// URL")
	}
	if err := os.MkdirAll(filepath.Dir(final), 0o750); err != nil {
		return err
	}
	staging, err := os.MkdirTemp(filepath.Dir(final), ".pki-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(staging)
	if err := c.build(pkiFolder(staging)); err != nil {
		return err
	}
	if info, err := os.Stat(final); err == nil && info.IsDir() {
		os.Remove(final) // it is empty, and Go renames nothing over a folder
	}
	if err := os.Rename(staging, final); err != nil {
		return err
	}
	cli.Printf("made %s, with a .pem and a .key for each of:\n", final)
	cli.Printf("  %-12s the gateways' trust.anchors\n  %-12s signs scenarios\n", signerCA, "signer")
	cli.Printf("  %-12s the CA of all TLS certificates\n  %-12s the broker\n", brokerCA, "broker")
	for _, name := range c.Device {
		cli.Printf("  %-12s a gateway\n", name)
	}
	for _, name := range c.Client {
		cli.Printf("  %-12s a client\n", name)
	}
	return nil
}

func (c *pkiInit) build(folder pkiFolder) error {
	for _, name := range []string{signerCA, brokerCA} {
		ca, err := devpki.SelfSigned(devpki.CA("apdugate development " + name))
		if err != nil {
			return err
		}
		if err := ca.Save(folder.path(name)); err != nil {
			return err
		}
	}
	if err := folder.beginRevocations(); err != nil {
		return err
	}
	index := pkiIndex{Version: pkiIndexVersion, OCSPURL: c.OCSPURL}
	if err := os.WriteFile(folder.path(pkiIndexName), index.encode(), 0o600); err != nil {
		return err
	}
	if err := folder.issueSigner("signer"); err != nil {
		return err
	}
	templates := []*x509.Certificate{devpki.Server("broker", c.Host...)}
	for _, name := range append(c.Device, c.Client...) {
		templates = append(templates, devpki.Client(name))
	}
	for _, template := range templates {
		if _, err := folder.issue(brokerCA, template); err != nil {
			return err
		}
	}
	return nil
}

type pkiSigner struct {
	Name string `arg:"" help:"The signer's name, which also names its files."`
}

func (c *pkiSigner) Run(p *program) error {
	return p.PKI.Dir.announce(c.Name, p.PKI.Dir.issueSigner(c.Name))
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
	} else if c.Out != "" {
		return cli.Usagef("--out goes with --csr")
	}
	_, err := p.PKI.Dir.issue(brokerCA, devpki.Client(c.Name))
	return p.PKI.Dir.announce(c.Name, err)
}

// signRequest takes only the key from a request. The name is the operator's to give, since it decides all rights.
func (c *pkiClient) signRequest(folder pkiFolder) error {
	name, data, err := cli.ReadInput(c.CSR)
	if err = cmp.Or(cli.Usage(api.CheckName(c.Name)), err); err != nil {
		return err
	}
	request, err := certs.DecodeRequest(data)
	if err != nil {
		return fmt.Errorf("%s: %w", name, err)
	} else if request.Subject.CommonName != c.Name {
		return fmt.Errorf("%s asks for the name %.64q, and not %q", name, request.Subject.CommonName, c.Name)
	}
	cert, err := folder.certify(c.Name, request.PublicKey)
	if err != nil {
		return err
	}
	path := cmp.Or(c.Out, c.Name+".pem")
	if err := cli.CreateFiles(cli.File{Path: path, Mode: 0o644, Content: (&devpki.Identity{Cert: cert}).CertPEM()}); err != nil {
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
	template := devpki.Server(c.Name, c.Host...)
	if c.Cluster {
		template.ExtKeyUsage = append(template.ExtKeyUsage, x509.ExtKeyUsageClientAuth)
	}
	_, err := p.PKI.Dir.issue(brokerCA, template)
	return p.PKI.Dir.announce(c.Name, err)
}

type pkiStaple struct {
	Name string `arg:"" optional:"" default:"signer" help:"The signer's name."`
	Out  string `short:"o" required:"" placeholder:"FILE" help:"Where to write the DER."`
}

func (c *pkiStaple) Run(p *program) error {
	responder, err := p.PKI.Dir.responder()
	if err != nil {
		return err
	}
	chain, err := certs.ReadFiles(p.PKI.Dir.path(c.Name) + ".pem")
	if err != nil {
		return cli.Usage(err)
	}
	response, err := responder.Answer(chain[0].SerialNumber)
	if err != nil {
		return err
	}
	return os.WriteFile(c.Out, response, 0o600)
}

type pkiOCSP struct {
	Listen string `default:"127.0.0.1:8880" help:"The address to listen on."`
}

func (c *pkiOCSP) Run(ctx context.Context, p *program) error {
	responder, err := p.PKI.Dir.responder()
	if err != nil {
		return err
	}
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", c.Listen)
	if err != nil {
		return err
	}
	cli.Printf("answering OCSP at http://%s until interrupted\n", listener.Addr().String())
	server := &http.Server{Handler: responder, ReadTimeout: 10 * time.Second, WriteTimeout: 10 * time.Second}
	defer context.AfterFunc(ctx, func() { server.Close() })()
	if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}

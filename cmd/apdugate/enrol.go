package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"

	"apdugate/cmd/apdugate/internal/enrol"
	"apdugate/cmd/apdugate/internal/systemd"
	"apdugate/cmd/internal/cli"
)

type enrolCommand struct {
	Device     string   `placeholder:"NAME" help:"This gateway's name."`
	Broker     []string `placeholder:"URL" help:"The broker, as in mqtts://host:8883. Repeat for failover."`
	CA         string   `placeholder:"FILE" help:"The CA of the broker's certificate. The default is the system's."`
	Anchor     []string `placeholder:"FILE" help:"The CA of the scenario signers. May be repeated."`
	Client     []string `placeholder:"NAME" help:"A client to admit. May be repeated."`
	Mandant    string   `default:"m1" placeholder:"ID" help:"The clients' mandant (default m1)."`
	Workplace  string   `default:"w1" placeholder:"ID" help:"The clients' workplace (default w1)."`
	ReleaseKey string   `placeholder:"FILE" help:"The public key that updates are signed with."`
	PN532      string   `name:"pn532" enum:",spi,i2c,uart" default:"" placeholder:"spi|i2c|uart" help:"Use a PN532 on this bus, and not the USB readers."`

	Proxy             *string  `placeholder:"URL" help:"The proxy, as in http://user@host:3128. An empty value removes it."`
	ProxyPasswordFile string   `placeholder:"FILE" help:"A file that holds the proxy's password. It is copied."`
	ALPN              []string `name:"alpn" sep:"none" placeholder:"NAME" help:"The ALPN name that the broker wants. May be repeated. An empty value removes it."`

	ClientCA  []string `name:"client-ca" sep:"none" placeholder:"FILE" help:"The CA of the clients that seal. May be repeated. The default is the one that issues this gateway's certificate."`
	Sealed    bool     `help:"Refuse these clients' plain requests. It needs --client-ca."`
	NoSealing bool     `help:"Leave sealing off, or turn it off."`

	Cert  string `placeholder:"FILE" help:"The second step: take the signed certificate. - is standard input."`
	Force bool   `help:"Replace files that differ. The key is never replaced."`
	JSON  bool   `help:"Print JSON."`
}

func (*enrolCommand) Help() string {
	return `The first step makes the key, a certificate request and the configuration. On a terminal it asks ` +
		`for what the flags leave out. Have the request signed, and give the certificate in the second step. ` +
		`That turns sealing on for a new gateway, or says why not; plain requests still work. ` +
		`Run again, it keeps the proxy, ALPN, sealing and what narrows trust, and names the keys that it ` +
		`drops. To renew, have the same request signed again.

Example:

    sudo apdugate enrol --device gw-07 --client practice \
      --broker mqtts://broker.example --ca broker-ca.pem \
      --anchor signer-ca.pem
    sudo apdugate enrol --cert gw-07.pem`
}

func (c *enrolCommand) Run(ctx context.Context, p *program) error {
	result, err := c.runStep(ctx, p)
	switch {
	case errors.Is(err, fs.ErrPermission):
		return cli.Hint(err, "run it with sudo")
	case errors.Is(err, io.EOF):
		return errors.New("stopped; nothing was written")
	case err != nil:
		return err
	case c.JSON:
		return cli.PrintJSON(result)
	}
	fmt.Print(result.Request)
	var table cli.Table
	table.Row("wrote", cmp.Or(strings.Join(result.Written, ", "), "nothing, since all is in place"))
	table.Row("sealing", result.Sealing.Detail)
	table.Row("next", result.Next)
	table.Print()
	return nil
}

func (c *enrolCommand) runStep(ctx context.Context, p *program) (enrol.Result, error) {
	enrolment := &enrol.Enrolment{
		ConfigFile: p.Config,
		Force:      c.Force,
		Messages:   os.Stderr,
		ReadInput:  cli.ReadInput,
		Systemctl:  systemd.Systemctl,

		RollbackWithoutSealing: p.rollbackWithoutSealing,
	}
	if cli.IsTerminal(os.Stdin) && !c.JSON && c.Cert != "-" {
		enrolment.Console = &cli.Console{}
	}
	options := c.options()
	if c.Cert == "" {
		return enrolment.Begin(ctx, options)
	}
	if options.HasAny() {
		return enrol.Result{}, cli.Usagef("--cert is a step of its own, and goes without the flags of the first")
	}
	return enrolment.TakeCertificate(ctx, c.Cert)
}

func (c *enrolCommand) options() enrol.Options {
	return enrol.Options{
		Device:         c.Device,
		Brokers:        c.Broker,
		CAFile:         c.CA,
		AnchorFiles:    c.Anchor,
		Clients:        c.Client,
		Mandant:        c.Mandant,
		Workplace:      c.Workplace,
		ReleaseKeyFile: c.ReleaseKey,
		PN532Bus:       c.PN532,
		Network:        enrol.Network{Proxy: c.Proxy, ProxyPasswordFile: c.ProxyPasswordFile, ALPN: c.ALPN},
		Sealing:        enrol.Sealing{ClientCAFiles: c.ClientCA, Required: c.Sealed, Off: c.NoSealing},
	}
}

package main

import (
	"context"
	"slices"
	"time"

	"github.com/alecthomas/kong"

	"apdugate/agent/api"
	"apdugate/agent/config"
	"apdugate/agent/receipt"
	"apdugate/cmd/apdugatectl/internal/inspect"
	"apdugate/cmd/internal/cli"
)

type inspectCommand struct {
	File        string      `arg:"" optional:"" default:"-" help:"The file, or - for standard input."`
	Document    string      `placeholder:"FILE" help:"The content of a detached signature."`
	Certificate []string    `sep:"none" placeholder:"FILE" help:"The signer's certificate, where the CMS lacks it."`
	JSON        bool        `help:"Print JSON."`
	Verify      verifyFlags `embed:"" group:"Verifying the signer"`
	Gateways    sealFlags   `embed:"" group:"Verifying a receipt"`
	Device      api.Device  `group:"Verifying a receipt" env:"APDUGATE_DEVICE" placeholder:"NAME" help:"The gateway that has to have answered. Without it, check the name that is shown: the CA may vouch for clients too."`
}

func (*inspectCommand) Help() string {
	return "It takes a CMS, a JWT, a Scenario, a Scenario7816, a ResultList or a certificate (binary, PEM, base64 " +
		`or hex), a JSON request, reply or status, a sealed message, a script, or a receipt of "send --receipt". ` +
		`The exit status is 1 if a check fails. Once a gateway's certificate has expired, its receipts need --at.

Examples:

    apdugatectl inspect open.cms --anchor pki/signer-ca.pem --ocsp online
    apdugatectl inspect token.jwt --anchor root.pem --at 2025-11-17
    apdugatectl inspect receipt.json --gateway-ca pki/broker-ca.pem`
}

func (c *inspectCommand) Run(ctx context.Context, line *kong.Context) error {
	if isOnCommandLine(line, "device") && c.Device == "" {
		return cli.Usagef("--device is empty; name the gateway, or leave the flag out")
	}
	name, data, err := c.read()
	if err != nil {
		return err
	}
	inspector := inspect.Inspector{
		DocumentFile:     c.Document,
		CertificateFiles: c.Certificate,
		Signer:           c.Verify.signerCheck(),
		Gateways:         c.believedGateways,
	}
	report, err := inspector.Examine(ctx, name, data)
	if err != nil {
		return err
	}
	if isOnCommandLine(line, "gateway-ca") || isOnCommandLine(line, "device") {
		report.RequireReceipt()
	} else if c.Gateways.seals() {
		report.MarkUnsigned()
	}
	if !c.JSON {
		printInspection(report)
	} else if err := cli.PrintJSON(report); err != nil {
		return err
	}
	return report.FirstFailure()
}

// isOnCommandLine leaves out variables and settings, which are there for other commands too.
func isOnCommandLine(line *kong.Context, flag string) bool {
	return slices.ContainsFunc(line.Path, func(part *kong.Path) bool {
		return part.Flag != nil && part.Flag.Name == flag && !part.Resolved
	})
}

func (c *inspectCommand) believedGateways() (receipt.Trust, error) {
	believed, err := c.Gateways.read()
	believed.Device = c.Device
	return believed, err
}

func (c *inspectCommand) read() (name string, data []byte, err error) {
	if large := inspect.ReadLargeReceipt(c.File); large != nil {
		return c.File, large, nil
	}
	return cli.ReadInput(c.File)
}

type verifyFlags struct {
	Anchor       []string      `sep:"none" placeholder:"FILE" help:"A CA to trust. Without one the signer is not checked."`
	Intermediate []string      `sep:"none" placeholder:"FILE" help:"A CA between the signer and an anchor."`
	Distrust     []string      `sep:"none" placeholder:"FILE" help:"Refuse the keys in this file, wherever they stand."`
	At           time.Time     `placeholder:"TIME" help:"Verify at this time, as in 2025-11-17 or 2025-11-17T09:00:00Z. The default is now."`
	Policy       []config.OID  `placeholder:"OID" help:"Require one of these certificate policies."`
	Role         []config.OID  `placeholder:"OID" help:"Require one of these Admission roles."`
	OCSP         string        `name:"ocsp" enum:"stapled,online,off" default:"stapled" help:"stapled checks a stapled response if there is one, online asks the responder as a gateway does, off does neither."`
	OCSPURL      string        `name:"ocsp-url" placeholder:"URL" help:"The responder, in place of the certificate's own."`
	Responder    []string      `sep:"none" placeholder:"FILE" help:"A pinned responder's certificate."`
	MaxAge       time.Duration `name:"ocsp-max-age" default:"1h" help:"The life of a response without nextUpdate. With --ocsp online, the responder is asked about an older staple."`
	Staple       string        `placeholder:"FILE" help:"An OCSP response to treat as stapled."`
	WayOut       proxyFlags    `embed:""`
}

func (f *verifyFlags) signerCheck() inspect.SignerCheck {
	return inspect.SignerCheck{
		Trust: config.Trust{
			Anchors:        f.Anchor,
			Intermediates:  f.Intermediate,
			Distrust:       f.Distrust,
			Policies:       f.Policy,
			Roles:          f.Role,
			OCSPURL:        f.OCSPURL,
			OCSPResponders: f.Responder,
			OCSPMaxAge:     config.Duration{Duration: f.MaxAge},
		},
		OCSP:       inspect.OCSPMode(f.OCSP),
		At:         f.At,
		StapleFile: f.Staple,
		Transport:  f.WayOut.settings().ReadTransport,
	}
}

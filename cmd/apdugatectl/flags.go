package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"regexp"
	"strings"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/client"
	"apdugate/agent/config"
	"apdugate/cmd/internal/cli"
	"apdugate/scenario"
	"apdugate/scenario/certs"
	"apdugate/scenario/sign"
	"apdugate/scenario/text"
)

type brokerFlags struct {
	Broker         []string      `required:"" env:"APDUGATE_BROKER" placeholder:"URL" help:"The broker, as in mqtts://host:8883. Repeat for failover."`
	Client         string        `env:"APDUGATE_CLIENT" placeholder:"NAME" help:"This client's name. The default is the name in --cert, or --username."`
	CA             string        `env:"APDUGATE_CA" placeholder:"FILE" help:"The CA of the broker's certificate. The default is the system's."`
	Cert           string        `env:"APDUGATE_CERT" and:"tls" placeholder:"FILE" help:"This client's TLS certificate."`
	Key            string        `env:"APDUGATE_KEY" and:"tls" placeholder:"FILE" help:"Its key."`
	Username       string        `env:"APDUGATE_USERNAME" placeholder:"NAME" help:"The user name at the broker."`
	PasswordFile   string        `env:"APDUGATE_PASSWORD_FILE" placeholder:"FILE" help:"A file that holds the password."`
	AllowPlaintext bool          `env:"APDUGATE_ALLOW_PLAINTEXT" help:"Allow mqtt:// and ws:// to other machines."`
	Timeout        time.Duration `default:"30s" help:"How long to wait for each reply."`
}

func (f *brokerFlags) dial(ctx context.Context) (*client.Client, error) {
	settings := config.MQTT{Brokers: f.Broker, CA: f.CA, Cert: f.Cert, Key: f.Key, Username: f.Username, PasswordFile: f.PasswordFile, AllowPlaintext: f.AllowPlaintext}
	options := client.Options{Brokers: f.Broker, Name: f.Client, Username: f.Username, AllowPlaintext: f.AllowPlaintext, Timeout: f.Timeout}
	options.OnLink = func(err error) {
		if err != nil {
			fmt.Fprintf(os.Stderr, "apdugatectl: %s; trying again\n", text.Printable(err.Error()))
		} else {
			fmt.Fprintln(os.Stderr, "apdugatectl: the broker is back")
		}
	}
	var err error
	if options.TLS, err = settings.ReadTLS(); err != nil {
		return nil, cli.Usage(err)
	}
	if options.Password, err = settings.ReadPassword(); err != nil {
		return nil, cli.Usage(err)
	}
	if options.Name == "" {
		if options.Name = f.Username; f.Cert != "" {
			options.Name = certs.Name(options.TLS.Certificates[0].Leaf)
		}
	}
	if options.Name == "" {
		return nil, cli.Usagef("--client is required where neither --cert nor --username names the client")
	}
	if err := options.Validate(); err != nil {
		return nil, cli.Usage(err)
	}
	return client.Dial(ctx, options)
}

type targetFlags struct {
	Device    string `required:"" env:"APDUGATE_DEVICE" placeholder:"NAME" help:"The gateway."`
	Mandant   string `env:"APDUGATE_MANDANT" placeholder:"ID" help:"The mandant, where the client has several."`
	Workplace string `env:"APDUGATE_WORKPLACE" placeholder:"ID" help:"The workplace, where the client has several."`
	User      string `placeholder:"ID" help:"The user on whose behalf to call."`
}

func (f *targetFlags) target() client.Target {
	return client.Target{Device: api.Device(f.Device), Context: api.Context{Mandant: f.Mandant, Workplace: f.Workplace, User: f.User}}
}

// gatewayFlags is what every command needs that talks to one gateway.
type gatewayFlags struct {
	Target targetFlags `embed:"" group:"Gateway"`
	Broker brokerFlags `embed:"" group:"Broker"`
}

// connect reaches the broker and tells at once of a gateway that is known to be offline.
func (f *gatewayFlags) connect(ctx context.Context) (*client.Client, error) {
	if err := api.CheckName(f.Target.Device); err != nil {
		return nil, cli.Usagef("--device: %w", err)
	}
	c, err := f.Broker.dial(ctx)
	if err != nil {
		return nil, err
	}
	brief, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	switch status, err := c.Status(brief, api.Device(f.Target.Device)); {
	case err != nil: // the ACL may hide it, so this is no reason to give up
		fmt.Fprintf(os.Stderr, "apdugatectl: the broker shows no status of %s; trying all the same\n", f.Target.Device)
	case !status.Online:
		c.Close()
		return nil, fmt.Errorf("the gateway %s is offline", f.Target.Device)
	}
	return c, nil
}

// aboutCAN tells a missing or wrong CAN from the other causes of 9003, which has only its message for that.
var aboutCAN = regexp.MustCompile(`\bCAN\b|"can"`)

// withHint adds what to do about the commonest errors of a call.
func withHint(err error) error {
	switch {
	case errors.Is(err, client.ErrNoReply):
		return cli.Hint(err, "check the gateway's name, and that --client is the name the broker knows you by")
	case errors.Is(err, scenario.CodeNotAdmitted):
		return cli.Hint(err, "the gateway needs an [[access]] block for this client; --mandant and --workplace choose among several")
	case errors.Is(err, scenario.CodePACE) && strings.Contains(err.Error(), "extended length"):
		return cli.Hint(err, "use the card's contacts, or a contactless reader with extended length")
	case errors.Is(err, scenario.CodePACE) && aboutCAN.MatchString(err.Error()):
		return cli.Hint(err, "--can takes the six digits at the top right of the card")
	case errors.Is(err, scenario.CodeCardType):
		return cli.Hint(err, `the gateway's cards.types has to list it, or be ["any"]`)
	case errors.Is(err, scenario.CodeUnknownCA):
		return cli.Hint(err, "the gateway's trust.anchors must hold the CA of --signer-cert")
	case errors.Is(err, scenario.CodeOCSPUnreachable):
		return cli.Hint(err, `for a development PKI, start "apdugatectl pki ocsp"`)
	}
	return err
}

type signerFlags struct {
	SignerCert string `env:"APDUGATE_SIGNER_CERT" placeholder:"FILE" help:"The signer's certificate, followed by any intermediates."`
	SignerKey  string `env:"APDUGATE_SIGNER_KEY" placeholder:"FILE" help:"The signer's key."`
	JWT        bool   `name:"jwt" help:"Use gematik's JWT profile and not CMS."`
	Staple     string `placeholder:"FILE" help:"An OCSP response about the signer, to put into JWTs."`
}

func (f *signerFlags) load() (*sign.Signer, error) {
	switch {
	case f.SignerCert == "" || f.SignerKey == "":
		return nil, cli.Usage(cli.Hint(errors.New("--signer-cert and --signer-key are required"), `"apdugatectl pki init" makes them for development`))
	case f.Staple != "" && !f.JWT:
		return nil, cli.Usagef("--staple goes with --jwt")
	}
	signer, err := sign.Load(f.SignerCert, f.SignerKey)
	if err != nil || f.Staple == "" {
		return signer, cli.Usage(err)
	}
	staple, err := readStaple(f.Staple)
	return signer.WithStaple(staple), err
}

// readStaple reads an OCSP response from a file of DER, PEM or base64.
func readStaple(path string) ([]byte, error) {
	data, err := text.ReadFile(path)
	if err != nil {
		return nil, cli.Usage(err)
	}
	blocks, err := certs.Blocks(data)
	if err != nil {
		return nil, cli.Usagef("%s: %w", path, err)
	}
	if !isOCSPResponse(blocks[0].Bytes) {
		return nil, cli.Usagef("%s is not an OCSP response", path)
	}
	return blocks[0].Bytes, nil
}

package main

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"os"
	"time"

	"apdugate/agent/client"
	"apdugate/agent/config"
	"apdugate/cmd/internal/cli"
	"apdugate/scenario/certs"
	"apdugate/scenario/text"
)

type brokerFlags struct {
	Broker         []string      `required:"" env:"APDUGATE_BROKER" placeholder:"URL" help:"The broker, as in mqtts://host:8883. Repeat for failover."`
	Client         string        `env:"APDUGATE_CLIENT" placeholder:"NAME" help:"This client's name. The default is the name in --cert, or --username."`
	TLS            tlsFlags      `embed:""`
	Username       string        `env:"APDUGATE_USERNAME" placeholder:"NAME" help:"The user name at the broker."`
	PasswordFile   string        `env:"APDUGATE_PASSWORD_FILE" placeholder:"FILE" help:"A file that holds the password."`
	AllowPlaintext bool          `env:"APDUGATE_ALLOW_PLAINTEXT" help:"Allow mqtt:// and ws:// to other machines."`
	ALPN           []string      `name:"alpn" env:"APDUGATE_ALPN" placeholder:"NAME" help:"The broker's ALPN name, on a port that it shares."`
	WayOut         proxyFlags    `embed:""`
	Seal           sealFlags     `embed:"" group:"Sealing"`
	Timeout        time.Duration `default:"30s" help:"How long to wait for each reply."`
}

func (f *brokerFlags) dial(ctx context.Context) (*client.Client, error) {
	options, err := f.options()
	if err != nil {
		return nil, cli.Usage(err)
	}
	return client.Dial(ctx, options)
}

func (f *brokerFlags) options() (options client.Options, err error) {
	options = client.Options{
		Brokers:        f.Broker,
		Username:       f.Username,
		AllowPlaintext: f.AllowPlaintext,
		ALPN:           f.ALPN,
		Proxy:          f.WayOut.Proxy,
		Timeout:        f.Timeout,
		OnLink:         printLinkChange,
	}
	if options.TLS, err = f.TLS.read(); err != nil {
		return options, err
	}
	if err := f.Seal.addTo(&options); err != nil {
		return options, err
	}
	if options.Password, err = (config.MQTT{PasswordFile: f.PasswordFile}).ReadPassword(); err != nil {
		return options, err
	}
	if options.ProxyPassword, err = f.WayOut.settings().ReadProxyPassword(); err != nil {
		return options, err
	}
	options.Name = f.clientName(options.TLS)
	if options.Name == "" {
		return options, errors.New("--client is required where neither --cert nor --username names the client")
	}
	return options, options.Validate()
}

func (f *brokerFlags) clientName(settings *tls.Config) string {
	switch {
	case f.Client != "":
		return f.Client
	case len(settings.Certificates) > 0:
		return certs.Name(settings.Certificates[0].Leaf)
	}
	return f.Username
}

func printLinkChange(err error) {
	if err != nil {
		fmt.Fprintf(os.Stderr, "apdugatectl: %s; trying again\n", text.Printable(err.Error()))
	} else {
		fmt.Fprintln(os.Stderr, "apdugatectl: the broker is back")
	}
}

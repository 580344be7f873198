package main

import (
	"context"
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
	Timeout        time.Duration `default:"30s" help:"How long to wait for each reply."`
}

func (f *brokerFlags) dial(ctx context.Context) (*client.Client, error) {
	settings := config.MQTT{PasswordFile: f.PasswordFile}
	options := client.Options{Brokers: f.Broker, Name: f.Client, Username: f.Username, AllowPlaintext: f.AllowPlaintext, Timeout: f.Timeout}
	options.OnLink = func(err error) {
		if err != nil {
			fmt.Fprintf(os.Stderr, "apdugatectl: %s; trying again\n", text.Printable(err.Error()))
		} else {
			fmt.Fprintln(os.Stderr, "apdugatectl: the broker is back")
		}
	}
	var err error
	if options.TLS, err = f.TLS.read(); err != nil {
		return nil, cli.Usage(err)
	}
	if options.Password, err = settings.ReadPassword(); err != nil {
		return nil, cli.Usage(err)
	}
	options.ALPN = f.ALPN
	options.Proxy = f.WayOut.Proxy
	if options.ProxyPassword, err = f.WayOut.settings().ReadProxyPassword(); err != nil {
		return nil, cli.Usage(err)
	}
	if options.Name == "" {
		if options.Name = f.Username; len(options.TLS.Certificates) > 0 {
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

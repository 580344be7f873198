package main

import (
	"crypto/tls"
	"errors"
	"os"

	"apdugate/agent/config"
	"apdugate/cmd/apdugatectl/internal/password"
	"apdugate/cmd/internal/cli"
	"apdugate/scenario/certs"
)

// tlsFlags names the files of a TLS connection.
type tlsFlags struct {
	CA   string `env:"APDUGATE_CA" placeholder:"FILE" help:"The CA of the broker's certificate. The default is the system's."`
	Cert string `env:"APDUGATE_CERT" placeholder:"FILE" help:"This client's TLS certificate."`
	Key  string `env:"APDUGATE_KEY" placeholder:"FILE" help:"Its key, unless it is in --cert, as in a .p12."`

	KeyPasswordFile string `env:"APDUGATE_KEY_PASSWORD_FILE" placeholder:"FILE" help:"A file that holds that key's password. The default is to ask."`
}

func (f *tlsFlags) read() (*tls.Config, error) {
	if f.Cert == "" && f.Key != "" {
		return nil, errors.New("--key goes with --cert")
	}
	reader := password.Reader("--key-password-file", f.KeyPasswordFile)
	settings, err := config.MQTT{CA: f.CA, Cert: f.Cert, Key: f.Key}.ReadTLSWith(reader)
	if errors.Is(err, certs.ErrNoKey) && f.Key == "" {
		err = cli.Hint(err, "give the key with --key")
	}
	return settings, err
}

// AfterApply lets every command open protected files, also one that has no flag for a password.
func (*program) AfterApply() error {
	const variable = "APDUGATE_KEY_PASSWORD_FILE"
	certs.SetDefault(password.Reader(variable, os.Getenv(variable)))
	return nil
}

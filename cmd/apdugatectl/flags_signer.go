package main

import (
	"errors"

	"apdugate/cmd/apdugatectl/internal/inspect"
	"apdugate/cmd/apdugatectl/internal/password"
	"apdugate/cmd/internal/cli"
	"apdugate/scenario/certs"
	"apdugate/scenario/sign"
)

type signerFlags struct {
	SignerCert string `env:"APDUGATE_SIGNER_CERT" placeholder:"FILE" help:"The signer's certificate, with any intermediates."`
	SignerKey  string `env:"APDUGATE_SIGNER_KEY" placeholder:"FILE" help:"The signer's key, unless it is in --signer-cert, as in a .p12."`

	SignerKeyPasswordFile string `env:"APDUGATE_SIGNER_KEY_PASSWORD_FILE" placeholder:"FILE" help:"A file that holds that key's password. The default is to ask."`

	JWT    bool   `name:"jwt" help:"Use gematik's JWT profile and not CMS."`
	Staple string `placeholder:"FILE" help:"An OCSP response about the signer, to put into JWTs."`
}

func (f *signerFlags) load() (*sign.Signer, error) {
	switch {
	case f.SignerCert == "":
		return nil, cli.Hint(cli.Usagef("--signer-cert and --signer-key are required"),
			`"apdugatectl pki init" makes them for development`)
	case f.Staple != "" && !f.JWT:
		return nil, cli.Usagef("--staple goes with --jwt")
	}
	reader := password.Reader("--signer-key-password-file", f.SignerKeyPasswordFile)
	signer, err := sign.LoadWith(reader, f.SignerCert, f.SignerKey)
	if errors.Is(err, certs.ErrNoKey) && f.SignerKey == "" {
		err = cli.Hint(err, "give the key with --signer-key")
	}
	if err != nil || f.Staple == "" {
		return signer, cli.Usage(err)
	}
	staple, err := inspect.ReadStaple(f.Staple)
	return signer.WithStaple(staple), err
}

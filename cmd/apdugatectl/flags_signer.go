package main

import (
	"errors"

	"apdugate/cmd/internal/cli"
	"apdugate/scenario/certs"
	"apdugate/scenario/sign"
	"apdugate/scenario/text"
)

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

package main

import (
	"errors"

	"apdugate/cmd/apdugatectl/internal/password"

	"apdugate/cmd/internal/cli"
	"apdugate/scenario/certs"
	"apdugate/scenario/sign"
	"apdugate/scenario/text"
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
		return nil, cli.Usage(cli.Hint(errors.New("--signer-cert and --signer-key are required"), `"apdugatectl pki init" makes them for development`))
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

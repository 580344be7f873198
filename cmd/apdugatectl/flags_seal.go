package main

import (
	"errors"
	"fmt"

	"github.com/alecthomas/kong"

	"apdugate/agent/client"
	"apdugate/agent/config"
	"apdugate/agent/receipt"
	"apdugate/cmd/internal/cli"
	"apdugate/scenario/certs"
	"apdugate/scenario/trust"
)

// sealFlags says which gateways to believe.
type sealFlags struct {
	GatewayCA       fileList `name:"gateway-ca" env:"APDUGATE_GATEWAY_CA" placeholder:"FILE" help:"The CA of the gateways' certificates. With it, every request is sealed, and only a gateway's signed reply counts. Status, events and update states are not signed."`
	GatewayDistrust fileList `env:"APDUGATE_GATEWAY_DISTRUST" placeholder:"FILE" help:"Keys that vouch for no gateway, such as a stolen one's."`
}

func (f *sealFlags) seals() bool { return len(f.GatewayCA) > 0 }

// read returns no CA only where none is named.
func (f *sealFlags) read() (receipt.Trust, error) {
	if !f.seals() {
		if len(f.GatewayDistrust) > 0 {
			return receipt.Trust{}, errors.New("--gateway-distrust goes with --gateway-ca")
		}
		return receipt.Trust{}, nil
	}
	cas, err := config.ReadAnchors(certs.Default(), f.GatewayCA...)
	if err != nil {
		return receipt.Trust{}, fmt.Errorf("--gateway-ca: %w", err)
	}
	distrusted, err := trust.ReadKeys(f.GatewayDistrust...)
	if err != nil {
		return receipt.Trust{}, fmt.Errorf("--gateway-distrust: %w", err)
	}
	return receipt.Trust{GatewayCAs: cas, Distrust: distrusted}, nil
}

// addTo needs the options' TLS, whose certificate is the client's identity.
func (f *sealFlags) addTo(options *client.Options) error {
	believed, err := f.read()
	if err != nil {
		return err
	}
	if f.seals() && len(options.TLS.Certificates) == 0 {
		return cli.Hint(errors.New("--gateway-ca needs --cert: sealed requests are signed with the client's own key"),
			`also where the broker asks for none; "apdugatectl pki client NAME" makes one for development`)
	}
	options.GatewayCAs = believed.GatewayCAs
	options.Distrust = believed.Distrust
	return nil
}

// fileName refuses an empty value, as of an unset shell variable, which would otherwise count as no flag at all.
type fileName string

func (n *fileName) Decode(ctx *kong.DecodeContext) error {
	var written string
	if err := ctx.Scan.PopValueInto("file", &written); err != nil {
		return err
	}
	if written == "" {
		return errors.New("its value is empty")
	}
	*n = fileName(written)
	return nil
}

// fileList is a [fileName] that may be repeated.
type fileList []string

func (l *fileList) Decode(ctx *kong.DecodeContext) error {
	var name fileName
	if err := name.Decode(ctx); err != nil {
		return err
	}
	*l = append(*l, string(name))
	return nil
}

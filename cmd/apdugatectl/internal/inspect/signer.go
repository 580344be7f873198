package inspect

import (
	"context"
	"net/http"
	"time"

	"apdugate/agent/config"
	"apdugate/cmd/internal/cli"
	"apdugate/scenario/certs"
	"apdugate/scenario/text"
	"apdugate/scenario/trust"
)

// OCSPMode says how to learn of a revocation.
type OCSPMode string

// The modes. The zero value is like OCSPStapled.
const (
	OCSPStapled OCSPMode = "stapled"
	OCSPOnline  OCSPMode = "online"
	OCSPOff     OCSPMode = "off"
)

// SignerCheck says whom to trust. Without an anchor the signer is not checked.
type SignerCheck struct {
	// Trust is as in a gateway's configuration, but OCSP takes the place of its mode.
	Trust config.Trust
	OCSP  OCSPMode
	// At is the time to verify at. Zero is now.
	At         time.Time
	StapleFile string
	// Transport, if set, returns the way to the responder. Only OCSPOnline calls it.
	Transport func() (http.RoundTripper, error)
}

// run adds the verdicts on the certificate and on its revocation to the report.
func (c SignerCheck) run(ctx context.Context, credentials trust.Credentials, report *Report) error {
	if len(c.Trust.Anchors) == 0 {
		if c.needsAnchor() {
			return cli.Usagef("verifying the signer needs --anchor")
		}
		report.skipCheck("certificate", "give --anchor")
		return nil
	}
	settings, err := c.settingsWithoutOCSP()
	if err != nil {
		return cli.Usage(err)
	}
	if c.StapleFile != "" {
		staple, err := ReadStaple(c.StapleFile)
		if err != nil {
			return err
		}
		credentials.Staples = append(credentials.Staples, staple)
	}
	verifier, err := trust.New(settings)
	if err != nil {
		return cli.Usage(err)
	}
	defer verifier.Close()

	report.VerifiedAt = c.now().UTC().Truncate(time.Second)
	chainErr := verifier.Check(ctx, credentials)
	report.addCheck("certificate", chainErr)
	switch {
	case chainErr != nil: // it is in the report
	case c.OCSP == OCSPOff:
		report.skipCheck("revocation", "--ocsp is off")
	case c.OCSP != OCSPOnline && len(credentials.Staples) == 0:
		report.skipCheck("revocation", "nothing is stapled; give --ocsp online")
	default:
		if err := c.switchOCSPOn(verifier, settings); err != nil {
			return err
		}
		report.addCheck("revocation", verifier.Check(ctx, credentials))
	}
	return nil
}

func (c SignerCheck) needsAnchor() bool {
	t := c.Trust
	listed := len(t.Intermediates) + len(t.Distrust) + len(t.Policies) + len(t.Roles) + len(t.OCSPResponders)
	return listed > 0 || !c.At.IsZero() || c.OCSP == OCSPOnline || c.StapleFile != ""
}

func (c SignerCheck) now() time.Time {
	if c.At.IsZero() {
		return time.Now()
	}
	return c.At
}

func (c SignerCheck) settingsWithoutOCSP() (trust.Config, error) {
	c.Trust.OCSP = config.OCSPOff
	settings, err := c.Trust.Read()
	if !c.At.IsZero() {
		settings.Now = c.now
	}
	return settings, err
}

func (c SignerCheck) switchOCSPOn(verifier *trust.Verifier, settings trust.Config) error {
	if c.OCSP != OCSPOnline {
		settings.OCSP = trust.OCSPStapled
		return verifier.Reconfigure(settings)
	}
	settings.OCSP = trust.OCSPRequire
	if c.Transport != nil {
		transport, err := c.Transport()
		if err != nil {
			return cli.Usage(err)
		}
		settings.Transport = transport
	}
	return verifier.Reconfigure(settings)
}

// ReadStaple reads an OCSP response from a file of DER, PEM or base64.
func ReadStaple(path string) ([]byte, error) {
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

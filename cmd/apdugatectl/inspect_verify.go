package main

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"apdugate/agent/config"
	"apdugate/cmd/internal/cli"
	"apdugate/scenario/trust"
)

type verifyFlags struct {
	Anchor       []string      `sep:"none" placeholder:"FILE" help:"A CA to trust. Without one the signer is not checked."`
	Intermediate []string      `sep:"none" placeholder:"FILE" help:"A CA between the signer and an anchor."`
	Distrust     []string      `sep:"none" placeholder:"FILE" help:"Refuse the keys in this file, wherever they stand."`
	At           moment        `placeholder:"TIME" help:"Verify at this time, as in 2025-11-17 or 2025-11-17T09:00:00Z. The default is now."`
	Policy       []config.OID  `placeholder:"OID" help:"Require one of these certificate policies."`
	Role         []config.OID  `placeholder:"OID" help:"Require one of these Admission roles."`
	OCSP         string        `name:"ocsp" enum:"stapled,online,off" default:"stapled" help:"stapled checks a stapled response if there is one, online asks the responder as a gateway does, off does neither."`
	OCSPURL      string        `name:"ocsp-url" placeholder:"URL" help:"The responder, in place of the certificate's own."`
	Responder    []string      `sep:"none" placeholder:"FILE" help:"A pinned responder's certificate."`
	MaxAge       time.Duration `name:"ocsp-max-age" default:"1h" help:"The life of a response without nextUpdate. With --ocsp online, the responder is asked about an older staple."`
	Staple       string        `placeholder:"FILE" help:"An OCSP response to treat as stapled."`
	WayOut       proxyFlags    `embed:""`
}

// moment is a time on the command line. Without a zone it is UTC.
type moment struct{ time.Time }

func (m *moment) UnmarshalText(written []byte) (err error) {
	for _, layout := range []string{time.RFC3339, time.DateOnly, time.DateTime, "2006-01-02T15:04:05"} {
		if m.Time, err = time.Parse(layout, string(written)); err == nil {
			return nil
		}
	}
	return fmt.Errorf("%q is not a time such as 2025-11-17 or 2025-11-17T09:00:00Z", written)
}

// checkSigner adds the certificate's and the revocation's verdicts to the report.
func (f *verifyFlags) checkSigner(ctx context.Context, credentials trust.Credentials, report *inspection) error {
	if len(f.Anchor) == 0 {
		listed := len(f.Intermediate) + len(f.Distrust) + len(f.Policy) + len(f.Role) + len(f.Responder)
		if listed > 0 || !f.At.IsZero() || f.OCSP == "online" || f.Staple != "" {
			return cli.Usagef("verifying the signer needs --anchor")
		}
		report.skip("certificate", "give --anchor")
		return nil
	}
	settings, err := config.Trust{
		Anchors: f.Anchor, Intermediates: f.Intermediate, Distrust: f.Distrust, Policies: f.Policy, Roles: f.Role,
		OCSPURL: f.OCSPURL, OCSPResponders: f.Responder, OCSPMaxAge: config.Duration{Duration: f.MaxAge}, OCSP: config.OCSPOff,
	}.Read()
	if err != nil {
		return cli.Usage(err)
	}
	if f.Staple != "" {
		staple, err := readStaple(f.Staple)
		if err != nil {
			return err
		}
		credentials.Staples = append(credentials.Staples, staple)
	}
	report.At = cmp.Or(f.At.Time, time.Now()).UTC().Truncate(time.Second)
	if !f.At.IsZero() {
		settings.Now = func() time.Time { return f.At.Time }
	}
	verifier, err := trust.New(settings)
	if err != nil {
		return cli.Usage(err)
	}
	defer verifier.Close()

	chainErr := verifier.Check(ctx, credentials)
	report.add("certificate", chainErr)
	switch {
	case chainErr != nil:
		return nil // it is in the report
	case f.OCSP == "off":
		report.skip("revocation", "--ocsp is off")
		return nil
	case f.OCSP == "online":
		settings.OCSP = trust.OCSPRequire
		settings.Transport, err = f.WayOut.settings().ReadTransport()
		if err != nil {
			return cli.Usage(err)
		}
	case len(credentials.Staples) == 0:
		report.skip("revocation", "nothing is stapled; give --ocsp online")
		return nil
	default:
		settings.OCSP = trust.OCSPStapled
	}
	if err := verifier.Reconfigure(settings); err != nil {
		return err
	}
	report.add("revocation", verifier.Check(ctx, credentials))
	return nil
}

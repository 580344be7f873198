package main

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"strings"

	"apdugate/agent/api"
	"apdugate/cmd/internal/cli"
	"apdugate/scenario"
	"apdugate/scenario/certs"
	"apdugate/scenario/envelope"
	"apdugate/scenario/text"
	"apdugate/scenario/trust"
)

type inspectCommand struct {
	File        string      `arg:"" optional:"" default:"-" help:"The file, or - for standard input."`
	Document    string      `placeholder:"FILE" help:"The content of a detached signature."`
	Certificate []string    `sep:"none" placeholder:"FILE" help:"The signer's certificate, where the CMS lacks it."`
	JSON        bool        `help:"Print JSON."`
	Verify      verifyFlags `embed:"" group:"Verifying the signer"`
}

func (*inspectCommand) Help() string {
	return `It takes a CMS, a JWT, a Scenario, a Scenario7816, a ResultList or a certificate (binary, PEM, base64 or hex), a JSON request or reply, or a script. The exit status is 1 if a check fails.

Examples:

    apdugatectl inspect open.cms --anchor pki/signer-ca.pem --ocsp online
    apdugatectl inspect token.jwt --anchor root.pem --at 2025-11-17`
}

func (c *inspectCommand) Run(ctx context.Context) error {
	name, data, err := cli.ReadInput(c.File)
	if err != nil {
		return err
	}
	report, err := c.examine(ctx, name, data)
	if err != nil {
		return err
	}
	if c.JSON {
		err = cli.PrintJSON(report)
	} else {
		report.print()
	}
	return cmp.Or(err, report.firstFailure())
}

// examine finds out what the data is by its look, so that an error comes from the right parser.
func (c *inspectCommand) examine(ctx context.Context, name string, data []byte) (*inspection, error) {
	decoded := strings.TrimSpace(text.Decode(data))
	if strings.Contains(decoded, "PRIVATE KEY-----") {
		return nil, fmt.Errorf("%s is a private key, which is not shown", name)
	}
	if certs.HoldsCertificates(data) {
		return c.examineCertificates(ctx, name, data)
	}
	if raw, err := text.Hex(text.WithoutInvisibles(decoded)); err == nil && len(raw) > 1 && raw[0] == 0x30 {
		data = raw
	} else if blocks, err := certs.Blocks(data); err == nil {
		data = blocks[0].Bytes
	} else if !looksBinary(data) {
		return c.examineText(ctx, name, data, decoded, err)
	}

	inner := skipHeader(data)
	switch {
	case isOCSPResponse(data):
		return nil, cli.Hint(fmt.Errorf("%s is an OCSP response", name), "check it with: apdugatectl inspect SIGNER.pem --anchor CA.pem --staple %s", name)
	case len(inner) == 0 && len(data) == 2, bytes.HasPrefix(inner, []byte{0x04}):
		var results scenario.ResultList
		err := results.UnmarshalBinary(data)
		return (&inspection{Kind: "ResultList"}).withResults(results, err), nil
	case len(inner) > 3 && inner[0] == 0x02 && inner[3] == 0x30:
		var list scenario.Scenario7816
		err := list.UnmarshalBinary(data)
		return (&inspection{Kind: "Scenario7816"}).withElements(list, err), nil
	case bytes.HasPrefix(inner, []byte{0x02}):
		var s scenario.Scenario
		err := s.UnmarshalBinary(data)
		return (&inspection{Kind: "Scenario, not signed"}).withScenario(s, err), nil
	case bytes.HasPrefix(inner, []byte{0x30}):
		cert, err := certs.Parse(data)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
		report := &inspection{Kind: "certificate", Signer: viewCertificate(cert)}
		return report, c.Verify.checkSigner(ctx, trust.Credentials{Signer: cert}, report)
	}
	return c.examineEnvelope(ctx, data, envelope.Beside{})
}

// examineCertificates reports on the end of a chain, and lets the others vouch for it.
func (c *inspectCommand) examineCertificates(ctx context.Context, name string, data []byte) (*inspection, error) {
	list, err := certs.Default().For(certs.OwnChain).Decode(name, data)
	if err != nil {
		return nil, err
	}
	chain := certs.LeafFirst(list)
	report := &inspection{Kind: "certificate", Signer: viewCertificate(chain[0])}
	return report, c.Verify.checkSigner(ctx, trust.Credentials{Signer: chain[0], Intermediates: chain[1:]}, report)
}

// looksBinary tells a short DER SEQUENCE from text that starts with the digit 0.
func looksBinary(data []byte) bool {
	return len(data) >= 2 && data[0] == 0x30 && int(data[1]) == len(data)-2 && (len(data) == 2 || data[2] == 0x04)
}

// isOCSPResponse looks for its first member, the status.
func isOCSPResponse(der []byte) bool { return bytes.HasPrefix(skipHeader(der), []byte{0x0A, 0x01}) }

func skipHeader(der []byte) []byte {
	size := 2
	if len(der) > 1 && der[1] > 0x80 {
		size += int(der[1] & 0x7F)
	}
	return der[min(size, len(der)):]
}

func (c *inspectCommand) examineText(ctx context.Context, name string, data []byte, decoded string, notASN1 error) (*inspection, error) {
	switch {
	case decoded == "":
		return nil, fmt.Errorf("%s is empty", name)
	case strings.Contains(decoded, "-----BEGIN "):
		return nil, fmt.Errorf("%s: %w", name, notASN1)
	case strings.HasPrefix(decoded, "{"):
		return c.examineMessage(ctx, name, []byte(decoded))
	case strings.HasPrefix(decoded, "ey"), strings.HasPrefix(decoded, "MIME-Version"):
		return c.examineEnvelope(ctx, data, envelope.Beside{})
	}
	list, err := scenario.ParseScript(name, data)
	if err != nil {
		return nil, cli.Hint(err, "it is no envelope, scenario, ResultList or message, so it was read as a script")
	}
	return (&inspection{Kind: "script"}).withElements(list, nil), nil
}

func (c *inspectCommand) examineMessage(ctx context.Context, name string, data []byte) (*inspection, error) {
	var reply api.Reply
	var request api.Request
	if err := cmp.Or(json.Unmarshal(data, &reply), json.Unmarshal(data, &request)); err != nil {
		return nil, fmt.Errorf("%s is not a request or a reply: %w", name, err)
	}
	if reply.Status != "" {
		report := &inspection{Kind: "reply", Outcome: string(reply.Status), SessionID: reply.SessionID, Cards: reply.Cards}
		if reply.Code != 0 {
			report.Outcome = fmt.Sprintf("%s %d: %s", reply.Status, reply.Code, reply.Message)
		}
		return report.withResults(reply.Results()), nil
	}
	if request.Op == api.GetCards || request.Op == api.StartCardSession || request.Op == api.StopCardSession {
		return &inspection{Kind: string(request.Op) + " request", SessionID: request.SessionID, Checks: []checkView{}}, nil
	}
	signed, beside, err := request.Signed()
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	return c.examineEnvelope(ctx, signed, beside)
}

func (c *inspectCommand) examineEnvelope(ctx context.Context, data []byte, beside envelope.Beside) (*inspection, error) {
	extra, err := certs.ReadFiles(c.Certificate...)
	if err == nil && c.Document != "" {
		beside.Document, err = text.ReadFile(c.Document)
	}
	if err != nil {
		return nil, cli.Usage(err)
	}
	beside.Certificates = append(beside.Certificates, extra...)
	e, err := envelope.Parse(data, beside)
	if err != nil {
		return nil, err
	}
	report := &inspection{Kind: string(e.Format) + " envelope", Signer: viewCertificate(e.Credentials.Signer)}
	if e.Format == envelope.JWT { // in the order of the gateway's checks
		report.add("signature", e.CheckSignature())
	}
	if err := c.Verify.checkSigner(ctx, e.Credentials, report); err != nil {
		return nil, err
	}
	if e.Format == envelope.CMS {
		report.add("signature", e.CheckSignature())
	}
	if e.Content == nil {
		return report, nil
	}
	return report.withScenario(e.Scenario()), nil
}

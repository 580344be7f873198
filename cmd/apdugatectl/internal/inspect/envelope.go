package inspect

import (
	"context"

	"apdugate/cmd/internal/cli"
	"apdugate/scenario/certs"
	"apdugate/scenario/envelope"
	"apdugate/scenario/text"
)

// examineEnvelope lists the checks in the gateway's order.
func (in Inspector) examineEnvelope(ctx context.Context, data []byte, beside envelope.Beside) (*Report, error) {
	if err := in.readFilesInto(&beside); err != nil {
		return nil, cli.Usage(err)
	}
	signed, err := envelope.Parse(data, beside)
	if err != nil {
		return nil, err
	}
	report := &Report{Kind: string(signed.Format) + " envelope", Signer: describeCertificate(signed.Credentials.Signer)}
	if signed.Format == envelope.JWT {
		report.addCheck("signature", signed.CheckSignature())
	}
	if err := in.Signer.run(ctx, signed.Credentials, report); err != nil {
		return nil, err
	}
	if signed.Format == envelope.CMS {
		report.addCheck("signature", signed.CheckSignature())
	}
	if signed.Content != nil {
		report.addScenario(signed.Scenario())
	}
	return report, nil
}

func (in Inspector) readFilesInto(beside *envelope.Beside) error {
	certificates, err := certs.ReadFiles(in.CertificateFiles...)
	if err != nil {
		return err
	}
	beside.Certificates = append(beside.Certificates, certificates...)
	if in.DocumentFile != "" {
		beside.Document, err = text.ReadFile(in.DocumentFile)
	}
	return err
}

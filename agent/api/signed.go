package api

import (
	"cmp"
	"strings"

	"apdugate/scenario"
	"apdugate/scenario/certs"
	"apdugate/scenario/envelope"
	"apdugate/scenario/text"
)

// Signed returns what [envelope.Parse] needs from a SecureSendAPDU request.
// It fails with [scenario.CodeMalformed].
func (r Request) Signed() (signed []byte, beside envelope.Beside, err error) {
	if (r.SignedScenario == "") == (r.Signature == "") {
		return nil, beside, scenario.Errorf(scenario.CodeMalformed,
			"SecureSendAPDU needs either signedScenario, or document and signature")
	}
	if r.Document != "" {
		if beside.Document, err = text.Base64(r.Document); err != nil {
			return nil, beside, scenario.Errorf(scenario.CodeMalformed, "document is %v", err)
		}
	}
	if r.Certificate != "" {
		beside.Certificates, err = certs.DecodeAtMost(unwrapPEM(r.Certificate), envelope.MaxCertificates)
		if err != nil {
			return nil, beside, scenario.Errorf(scenario.CodeMalformed, "certificate: %.200s", err)
		}
	}
	return unwrapPEM(cmp.Or(r.SignedScenario, r.Signature)), beside, nil
}

// unwrapPEM undoes base64 around a whole PEM file, which is what "base64 signer.pem" gives.
func unwrapPEM(field string) []byte {
	if strings.HasPrefix(field, "LS0tLS1CRUdJTi") { // "-----BEGIN"
		if decoded, err := text.Base64(field); err == nil {
			return decoded
		}
	}
	return []byte(field)
}

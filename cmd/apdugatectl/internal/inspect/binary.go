package inspect

import (
	"bytes"
	"context"
	"fmt"

	"apdugate/cmd/internal/cli"
	"apdugate/scenario"
	"apdugate/scenario/certs"
	"apdugate/scenario/envelope"
	"apdugate/scenario/text"
)

// ASN.1 tags.
const (
	tagInteger     = 0x02
	tagOctetString = 0x04
	tagEnumerated  = 0x0A
	tagSequence    = 0x30
)

// toDER takes hex, PEM, base64 and DER itself.
func toDER(data []byte, decoded string) ([]byte, error) {
	raw, err := text.Hex(text.WithoutInvisibles(decoded))
	if err == nil && len(raw) > 1 && raw[0] == tagSequence {
		return raw, nil
	}
	blocks, err := certs.Blocks(data)
	switch {
	case err == nil:
		return blocks[0].Bytes, nil
	case isShortResultList(data):
		return data, nil
	}
	return nil, err
}

func (in Inspector) examineBinary(ctx context.Context, name string, der []byte) (*Report, error) {
	switch {
	case isOCSPResponse(der):
		return nil, cli.Hint(fmt.Errorf("%s is an OCSP response", name),
			"check it with: apdugatectl inspect SIGNER.pem --anchor CA.pem --staple %s", name)
	case isResultList(der):
		return examineResultList(der), nil
	case isScenario7816(der):
		return examineScenario7816(der), nil
	case firstMemberIs(der, tagInteger):
		return examineScenario(der), nil
	case firstMemberIs(der, tagSequence):
		return in.examineCertificate(ctx, name, der)
	}
	return in.examineEnvelope(ctx, der, envelope.Beside{})
}

// isShortResultList tells one from text that starts with the digit 0.
func isShortResultList(data []byte) bool {
	if len(data) < 2 || data[0] != tagSequence || int(data[1]) != len(data)-2 {
		return false
	}
	return len(data) == 2 || data[2] == tagOctetString
}

func isResultList(der []byte) bool { return len(der) == 2 || firstMemberIs(der, tagOctetString) }

// isScenario7816 looks for a version of one byte, and a list after it.
func isScenario7816(der []byte) bool {
	members := skipHeader(der)
	return len(members) > 3 && members[0] == tagInteger && members[3] == tagSequence
}

// isOCSPResponse looks for its first member, the status.
func isOCSPResponse(der []byte) bool {
	return bytes.HasPrefix(skipHeader(der), []byte{tagEnumerated, 0x01})
}

func firstMemberIs(der []byte, tag byte) bool { return bytes.HasPrefix(skipHeader(der), []byte{tag}) }

func skipHeader(der []byte) []byte {
	size := 2
	if len(der) > 1 && der[1] > 0x80 {
		size += int(der[1] & 0x7F)
	}
	return der[min(size, len(der)):]
}

func examineResultList(der []byte) *Report {
	var results scenario.ResultList
	err := results.UnmarshalBinary(der)
	report := &Report{Kind: "ResultList"}
	report.addResults(results, err)
	return report
}

func examineScenario7816(der []byte) *Report {
	var elements scenario.Scenario7816
	err := elements.UnmarshalBinary(der)
	report := &Report{Kind: "Scenario7816"}
	report.addElements(elements, err)
	return report
}

func examineScenario(der []byte) *Report {
	var unsigned scenario.Scenario
	err := unsigned.UnmarshalBinary(der)
	report := &Report{Kind: "Scenario, not signed"}
	report.addScenario(unsigned, err)
	return report
}

package envelope_test

import (
	"encoding/asn1"
	"slices"
	"testing"

	"apdugate/scenario"
	"apdugate/scenario/devpki"
	"apdugate/scenario/envelope"
	"apdugate/scenario/trust"
)

// withRevocationData puts a response of some format into a CMS, as RFC 5940 does. No signature covers that field.
func withRevocationData(cms []byte, format asn1.ObjectIdentifier, response []byte) []byte {
	var contentInfo struct {
		Type   asn1.ObjectIdentifier
		Fields []asn1.RawValue `asn1:"explicit,tag:0"`
	}
	must(asn1.Unmarshal(cms, &contentInfo))
	tagged := func(body []byte) asn1.RawValue {
		return asn1.RawValue{Class: asn1.ClassContextSpecific, Tag: 1, IsCompound: true, Bytes: body}
	}
	choice := tagged(slices.Concat(must(asn1.Marshal(format)), response))
	beforeSigners := len(contentInfo.Fields) - 1
	contentInfo.Fields = slices.Insert(contentInfo.Fields, beforeSigners, tagged(must(asn1.Marshal(choice))))
	return must(asn1.Marshal(contentInfo))
}

func TestStapleInACMS(t *testing.T) {
	stapledOnly := must(trust.New(trust.Config{Anchors: ca.Chain(), OCSP: trust.OCSPStapled}))
	defer stapledOnly.Close()
	whole := must((&devpki.Responder{CA: ca}).Answer(identity.Cert.SerialNumber))
	var parts struct {
		Status asn1.Enumerated
		Body   struct {
			Format asn1.ObjectIdentifier
			Basic  []byte
		} `asn1:"explicit,tag:0"`
	}
	must(asn1.Unmarshal(whole, &parts))
	for name, c := range map[string]struct {
		format   asn1.ObjectIdentifier
		response []byte
		want     scenario.Code
	}{
		"whole response": {asn1.ObjectIdentifier{1, 3, 6, 1, 5, 5, 7, 16, 2}, whole, 0},
		"basic response": {parts.Body.Format, parts.Body.Basic, 0},
		"unknown format": {asn1.ObjectIdentifier{1, 2, 3}, whole, scenario.CodeOCSPUnusable},
	} {
		cms := withRevocationData(must(signer.CMS(content)), c.format, c.response)
		err := must(envelope.Parse(cms, envelope.Beside{})).Verify(t.Context(), stapledOnly)
		if scenario.CodeOf(err) != c.want {
			t.Errorf("%s: got %v, want %v", name, err, c.want)
		}
	}
}

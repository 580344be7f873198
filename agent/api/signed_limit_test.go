package api_test

import (
	"strings"
	"testing"

	"apdugate/agent/api"
	"apdugate/scenario/devpki"
	"apdugate/scenario/envelope"
)

func TestCertificatesBesideASignatureStopAtTheLimit(t *testing.T) {
	var chain string
	for count := 1; count <= envelope.MaxCertificates+1; count++ {
		id, err := devpki.SelfSigned(devpki.CA("ca"))
		if err != nil {
			t.Fatal(err)
		}
		chain += strings.Repeat(string(id.CertPEM()), 2)
		_, beside, err := api.Request{Signature: "MAA=", Certificate: chain}.Signed()
		switch {
		case count <= envelope.MaxCertificates && (err != nil || len(beside.Certificates) != count):
			t.Errorf("%d: got %d, %v", count, len(beside.Certificates), err)
		case count > envelope.MaxCertificates && (err == nil || !strings.Contains(err.Error(), "limit of 10")):
			t.Errorf("%d: got %v", count, err)
		}
	}
}

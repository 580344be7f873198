package certfile

import (
	"crypto/x509"
	"io"
	"slices"
	"testing"

	"apdugate/scenario/devpki"
)

func TestWhatIsEncodedDecodes(t *testing.T) {
	var list []*x509.Certificate
	for _, name := range []string{"one", "two"} {
		ca, err := devpki.SelfSigned(devpki.CA(name))
		if err != nil {
			t.Fatal(err)
		}
		list = append(list, ca.Cert)
	}
	got, err := DecodeChain("-", Encode(list), io.Discard)
	if err != nil || !slices.EqualFunc(got, list, (*x509.Certificate).Equal) {
		t.Errorf("got %d certificates, %v", len(got), err)
	}
}

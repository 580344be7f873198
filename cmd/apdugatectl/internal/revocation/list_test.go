package revocation_test

import (
	"bytes"
	"crypto/x509"
	"encoding/pem"
	"os"
	"strings"
	"testing"
	"time"

	"apdugate/cmd/apdugatectl/internal/revocation"
	"apdugate/scenario/devpki"
)

const fixture = "testdata/revoked-1.json"

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func TestVersion1GivesACRLThatLastsAsLongAsItsCA(t *testing.T) {
	list := must(revocation.ReadList(fixture))
	if !bytes.Equal(list.Encode(), must(os.ReadFile(fixture))) {
		t.Errorf("it is written back as %s", list.Encode())
	}
	ca := must(devpki.SelfSigned(devpki.CA("ca")))
	block, _ := pem.Decode(must(list.CRL(ca)))
	crl := must(x509.ParseRevocationList(block.Bytes))
	err := crl.CheckSignatureFrom(ca.Cert)
	if err != nil || crl.RevokedCertificateEntries[0].SerialNumber.Int64() != 0x1f2e {
		t.Errorf("got %v, %+v", err, crl.RevokedCertificateEntries)
	}
	// A broker whose clock is behind, or years ahead, must not find it out of date.
	if !crl.NextUpdate.Equal(ca.Cert.NotAfter) || time.Since(crl.ThisUpdate) < time.Minute {
		t.Errorf("it is valid from %v to %v", crl.ThisUpdate, crl.NextUpdate)
	}
}

func TestRevokeTakesTheNameAndItsKeys(t *testing.T) {
	ca := must(devpki.SelfSigned(devpki.CA("ca")))
	first := must(ca.Issue(devpki.Client("a")))
	bystander := must(ca.Issue(devpki.Client("c")))
	issued := []*x509.Certificate{
		first.Cert, first.Cert, bystander.Cert,
		must(ca.Issue(devpki.Client("a"))).Cert,
		must(ca.Certify(devpki.Client("b"), first.Key.Public())),
	}
	list := must(revocation.ReadList(fixture))
	for _, found := range [][]*x509.Certificate{issued, issued, nil} { // again, and once the files are gone
		var names []string
		for _, entry := range list.Revoke("a", found, time.Now()) {
			names = append(names, entry.Name)
		}
		if strings.Join(names, " ") != "a a b" || len(list.Certificates) != 4 {
			t.Fatalf("got %v of %+v", names, list.Certificates)
		}
	}
	if list.CheckKey(first.Key.Public()) == nil || list.CheckKey(bystander.Key.Public()) != nil {
		t.Error("the wrong key is refused")
	}
}

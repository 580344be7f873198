package pki

import (
	"bytes"
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"io"
	"math/big"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/crypto/ocsp"

	"apdugate/cmd/apdugatectl/internal/acl"
	"apdugate/scenario/certs"
)

var plan = Plan{
	BrokerHosts: []string{"broker.example"}, Devices: []string{"gw-01"}, Clients: []string{"practice"},
	OCSPURL: "http://127.0.0.1:8880",
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err error, words string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), words) {
		t.Errorf("got %v, want an error with %q", err, words)
	}
}

func newPKI(t *testing.T) Folder {
	t.Helper()
	f := Folder(filepath.Join(t.TempDir(), "pki"))
	check(t, f.Create(plan))
	return f
}

func certOf(f Folder, name string) *x509.Certificate {
	return must(certs.ReadFiles(f.Path(name + ".pem")))[0]
}

func newRequest(name string) []byte {
	key := must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	return must(x509.CreateCertificateRequest(rand.Reader, &x509.CertificateRequest{Subject: pkix.Name{CommonName: name}}, key))
}

func isOnCRL(t *testing.T, f Folder, path string, cert *x509.Certificate) bool {
	t.Helper()
	block, _ := pem.Decode(must(os.ReadFile(path)))
	crl := must(x509.ParseRevocationList(block.Bytes))
	check(t, crl.CheckSignatureFrom(certOf(f, BrokerCA)))
	return slices.ContainsFunc(crl.RevokedCertificateEntries, func(entry x509.RevocationListEntry) bool {
		return entry.SerialNumber.Cmp(cert.SerialNumber) == 0
	})
}

func writeInventory(t *testing.T, gateways ...string) string {
	t.Helper()
	content := "version = 1\n"
	for _, name := range gateways {
		content += "[[gateway]]\nname = '" + name + "'\n"
	}
	path := filepath.Join(t.TempDir(), "inventory.toml")
	check(t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

func TestSignersAndLoginsHaveSeparateCAs(t *testing.T) {
	f := newPKI(t)
	for name, issuer := range map[string]string{FirstSigner: SignerCA, FirstBroker: BrokerCA, "gw-01": BrokerCA, "practice": BrokerCA} {
		for _, ca := range []string{SignerCA, BrokerCA} {
			if err := certOf(f, name).CheckSignatureFrom(certOf(f, ca)); (err == nil) != (ca == issuer) {
				t.Errorf("%s under %s: %v", name, ca, err)
			}
		}
	}
	check(t, certOf(f, FirstBroker).VerifyHostname("broker.example"))
	if got := certOf(f, FirstSigner).OCSPServer; !slices.Equal(got, []string{plan.OCSPURL}) {
		t.Errorf("the signer's responder is %q", got)
	}
}

func TestFailedCreationLeavesNothing(t *testing.T) {
	for words, bad := range map[string]Plan{
		"is taken":   {Devices: []string{"twin"}, Clients: []string{"twin"}, OCSPURL: plan.OCSPURL},
		"../escape":  {Devices: []string{"../escape"}, OCSPURL: plan.OCSPURL},
		"--ocsp-url": {OCSPURL: "ldap://127.0.0.1"},
	} {
		parent := t.TempDir()
		wantError(t, Folder(filepath.Join(parent, "pki")).Create(bad), words)
		if left := must(os.ReadDir(parent)); len(left) > 0 {
			t.Errorf("%s: it left %v", words, left)
		}
	}
}

func TestNothingIsOverwritten(t *testing.T) {
	f := Folder(t.TempDir())
	check(t, f.Create(plan))
	key := must(os.ReadFile(f.Path("gw-01.key")))
	index := must(os.ReadFile(f.Path(indexName)))
	wantError(t, f.Create(plan), "is not empty")
	wantError(t, f.IssueLogin("gw-01"), "is taken")
	wantError(t, f.IssueSigner("gw-01"), "is taken")
	if !bytes.Equal(key, must(os.ReadFile(f.Path("gw-01.key")))) || !bytes.Equal(index, must(os.ReadFile(f.Path(indexName)))) {
		t.Error("a file has changed")
	}
	check(t, f.IssueSigner("second")) // the failure has left no lock
}

func TestIndexOfVersion1(t *testing.T) {
	f := newPKI(t)
	stored := must(os.ReadFile("testdata/index-1.json"))
	check(t, os.WriteFile(f.Path(indexName), stored, 0o600))
	must(f.Revoke(Revocation{Name: "old"})) // it keeps its first date
	if rewritten := must(os.ReadFile(f.Path(indexName))); !bytes.Equal(rewritten, stored) {
		t.Errorf("it became:\n%s", rewritten)
	}
	lookUp := must(f.Responder()).Lookup
	if old := must(lookUp(big.NewInt(0x1f))); !old.RevokedAt.Equal(time.Date(2026, 12, 20, 7, 0, 0, 0, time.UTC)) {
		t.Errorf("old is %+v", old)
	}
	if current := must(lookUp(big.NewInt(0x2a))); !current.Issued || !current.RevokedAt.IsZero() {
		t.Errorf("current is %+v", current)
	}
	if must(lookUp(big.NewInt(3))).Issued {
		t.Error("it vouches for an unknown serial number")
	}
	check(t, os.WriteFile(f.Path(indexName), []byte(`{"version": 2}`), 0o600))
	wantError(t, f.IssueSigner("next"), "has version 2")
}

func TestRunningResponderLearnsOfARevocation(t *testing.T) {
	f := newPKI(t)
	signer, ca := certOf(f, FirstSigner), certOf(f, SignerCA)
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	responder := must(f.Responder())
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	served := make(chan error, 1)
	go func() { served <- ServeOCSP(ctx, listener, responder) }()
	ask := func() int {
		request := bytes.NewReader(must(ocsp.CreateRequest(signer, ca, nil)))
		response, err := http.Post("http://"+listener.Addr().String(), "application/ocsp-request", request)
		check(t, err)
		defer response.Body.Close()
		return must(ocsp.ParseResponseForCert(must(io.ReadAll(response.Body)), signer, ca)).Status
	}
	if status := ask(); status != ocsp.Good {
		t.Errorf("before: %d", status)
	}
	if outcome := must(f.Revoke(Revocation{Name: FirstSigner})); !outcome.SignerRevoked || outcome.LoginRevoked {
		t.Errorf("got %+v", outcome)
	}
	if status := ask(); status != ocsp.Revoked {
		t.Errorf("after: %d", status)
	}
	if staple := must(ocsp.ParseResponseForCert(must(f.Staple(FirstSigner)), signer, ca)); staple.Status != ocsp.Revoked {
		t.Errorf("stapled: %d", staple.Status)
	}
	cancel()
	check(t, <-served)
}

func TestRequestChoosesNoNameAndBringsNoRevokedKeyBack(t *testing.T) {
	f := newPKI(t)
	request := newRequest("gw-07")
	_, err := f.SignRequest("operator", "device.csr", request)
	wantError(t, err, `device.csr asks for the name "gw-07"`)
	_, err = f.SignRequest("a/b", "device.csr", newRequest("a/b"))
	wantError(t, err, "a/b")

	block, _ := pem.Decode(must(f.SignRequest("gw-07", "device.csr", request)))
	must(f.Revoke(Revocation{Name: "gw-07"}))
	if !isOnCRL(t, f, f.Path(CRLName), must(x509.ParseCertificate(block.Bytes))) {
		t.Error("the CRL lacks it")
	}
	_, err = f.SignRequest("gw-07", "device.csr", request)
	wantError(t, err, "which was revoked")
}

func TestSignerLosesALoginOfItsNameToo(t *testing.T) {
	f := newPKI(t)
	must(f.SignRequest(FirstSigner, "request", newRequest(FirstSigner)))
	if outcome := must(f.Revoke(Revocation{Name: FirstSigner})); !outcome.SignerRevoked || len(outcome.OnCRL) != 1 {
		t.Errorf("got %+v", outcome)
	}
}

func TestSecondRevocationCompletesTheFirst(t *testing.T) {
	f := newPKI(t)
	mosquitto := filepath.Join(t.TempDir(), "mosquitto")
	nats := filepath.Join(t.TempDir(), "users.conf")
	r := Revocation{Name: "gw-01", InventoryFile: writeInventory(t, "gw-01", "gw-02"), Broker: acl.Files{Mosquitto: mosquitto, NATS: nats}}
	outcome, err := f.Revoke(r)
	wantError(t, err, "cannot be written")
	if outcome.LoginRevoked || len(outcome.OnCRL) != 1 || !slices.Equal(outcome.WrittenFiles, []string{f.Path(CRLName), r.InventoryFile}) {
		t.Errorf("first: %+v", outcome)
	}

	check(t, os.Mkdir(mosquitto, 0o700))
	outcome = must(f.Revoke(r))
	crl, rules := filepath.Join(mosquitto, CRLName), filepath.Join(mosquitto, "acl")
	if !outcome.LoginRevoked || outcome.MayLackCopies || !slices.Equal(outcome.WrittenFiles, []string{f.Path(CRLName), crl, r.InventoryFile, rules, nats}) {
		t.Errorf("second: %+v", outcome)
	}
	if !isOnCRL(t, f, crl, certOf(f, "gw-01")) || isOnCRL(t, f, crl, certOf(f, "practice")) {
		t.Error("the CRL has the wrong entries")
	}
	for _, path := range []string{rules, nats} {
		if content := string(must(os.ReadFile(path))); strings.Contains(content, "gw-01") || !strings.Contains(content, "gw-02") {
			t.Errorf("%s:\n%s", path, content)
		}
	}
}

func TestRefusedRevocationWritesNothing(t *testing.T) {
	f := newPKI(t)
	check(t, f.IssueClusterNode("node", []string{"localhost"}))
	for words, r := range map[string]Revocation{
		"no signer, gateway or client": {Name: "nobody", InventoryFile: writeInventory(t, "gw-01")},
		"broker is a broker":           {Name: FirstBroker},
		"node is a broker":             {Name: "node"},
		"has not been revoked":         {Name: "gw-01", InventoryFile: f.Path("gw-01.pem")},
		"--nats needs":                 {Name: "gw-01", Broker: acl.Files{NATS: f.Path("users.conf")}},
		"holds no certificate":         {Name: "gw-01", CertificateFiles: []string{f.Path("practice.pem")}},
		"lock everyone out":            {Name: "gw-01", Broker: acl.Files{Mosquitto: string(newPKI(t))}},
	} {
		outcome, err := f.Revoke(r)
		wantError(t, err, words)
		if left := must(filepath.Glob(f.Path(revokedName + "*"))); len(left)+len(outcome.WrittenFiles) > 0 {
			t.Errorf("%s: it wrote %v and %v", words, left, outcome.WrittenFiles)
		}
	}
}

func TestLoginWithoutACopy(t *testing.T) {
	f := newPKI(t)
	elsewhere := t.TempDir()
	check(t, f.IssueUnrecordedLogin("gw-07", filepath.Join(elsewhere, "gw-07")))
	check(t, os.RemoveAll(f.Path(archiveName)))
	outcome := must(f.Revoke(Revocation{Name: "gw-07", InventoryFile: writeInventory(t, "gw-07")}))
	if !outcome.LoginRevoked || len(outcome.OnCRL) > 0 {
		t.Errorf("in the inventory only: %+v", outcome)
	}
	outcome = must(f.Revoke(Revocation{Name: "gw-07", SearchDir: elsewhere}))
	if len(outcome.OnCRL) != 1 || !outcome.MayLackCopies {
		t.Errorf("once it is found: %+v", outcome)
	}
}

func TestCRLLosesNoEntry(t *testing.T) {
	f := newPKI(t)
	must(f.Revoke(Revocation{Name: "gw-01"}))
	other := must(f.lockRevokedLogins())
	_, err := f.WriteCRL("")
	wantError(t, err, "another pki command is at work")
	other.unlock()

	check(t, os.Remove(f.Path(CRLName)))
	must(f.WriteCRL(""))
	check(t, os.Remove(f.Path(revokedName)))
	_, err = f.WriteCRL("")
	wantError(t, err, "it lacks the serial number")
	if !isOnCRL(t, f, f.Path(CRLName), certOf(f, "gw-01")) {
		t.Error("the CRL lacks it")
	}
}

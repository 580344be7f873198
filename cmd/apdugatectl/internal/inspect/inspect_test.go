package inspect

import (
	"bytes"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"math/big"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/config"
	"apdugate/scenario"
	"apdugate/scenario/devpki"
	"apdugate/scenario/sign"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func file(t *testing.T, content []byte) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, content, 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

var read = scenario.Scenario{
	SessionID: []byte("session"), Counter: 3, TimeSpan: 2 * time.Second,
	Elements: must(scenario.ParseScript("read", []byte("expect 9000 6A82\n00 B2 01 F4 00"))),
}

func newSigner() (ca, identity *devpki.Identity, signer *sign.Signer) {
	ca = must(devpki.SelfSigned(devpki.CA("CA")))
	identity = must(ca.Issue(devpki.Signer("signer", "http://127.0.0.1:1")))
	return ca, identity, must(sign.New(identity.Chain(), identity.Key))
}

func verdicts(report *Report) string {
	var list []string
	for _, check := range report.Checks {
		if check.Result == Failed {
			list = append(list, fmt.Sprintf("%s %d", check.Name, int(check.Code)))
		} else {
			list = append(list, check.Name+" "+string(check.Result))
		}
	}
	return strings.Join(list, ", ")
}

func TestEachKindIsKnownInEachEncoding(t *testing.T) {
	_, identity, signer := newSigner()
	content := must(read.MarshalBinary())
	for kind, der := range map[string][]byte{
		"ResultList":           {0x30, 0x04, 0x04, 0x02, 0x90, 0x00},
		"Scenario7816":         must(read.Elements.MarshalBinary()),
		"Scenario, not signed": content,
		"CMS envelope":         must(signer.CMS(content)),
		"certificate":          identity.Cert.Raw,
	} {
		label := "DATA"
		if kind == "certificate" {
			label = "CERTIFICATE"
		}
		for encoding, data := range map[string][]byte{
			"DER":    der,
			"hex":    []byte("\uFEFF" + hex.EncodeToString(der) + "\r\n"),
			"base64": base64.StdEncoding.AppendEncode(nil, der),
			"PEM":    pem.EncodeToMemory(&pem.Block{Type: label, Bytes: der}),
		} {
			report, err := Inspector{}.Examine(t.Context(), "input", data)
			if err != nil || report.Kind != kind || report.FirstFailure() != nil {
				t.Errorf("%s as %s: %+v, %v", kind, encoding, report, err)
			}
		}
	}
}

func TestTextIsExplained(t *testing.T) {
	for input, want := range map[string]string{
		"00 B2 01 F4 00":     `{"kind":"script","elements":[{"line":"00 B2 01 F4 00","meaning":"READ RECORD 1, short file 1E"}],"checks":[{"name":"content","result":"ok"}]}`,
		`{"op": "GetCards"}`: `{"kind":"GetCards request","checks":[]}`,
		`{"status": "Warning", "code": 4284, "message": "no", "resultList": "MAQEAmqC"}`: `{"kind":"reply","outcome":"Warning 4284: no",` +
			`"responses":[{"data":"","status":"6A82","meaning":"file not found"}],"checks":[{"name":"content","result":"ok"}]}`,
	} {
		if got := must(json.Marshal(must(Inspector{}.Examine(t.Context(), "input", []byte(input))))); string(got) != want {
			t.Errorf("%s:\n got %s\nwant %s", input, got, want)
		}
	}
}

func TestScenarioInARequestIsExplained(t *testing.T) {
	_, _, signer := newSigner()
	cms := must(signer.CMS(must(read.MarshalBinary())))
	request := api.Request{Op: api.SecureSendAPDU, SignedScenario: base64.StdEncoding.EncodeToString(cms)}
	report := must(Inspector{}.Examine(t.Context(), "input", must(json.Marshal(request))))
	elements := []Element{{"expect 9000 6A82", "success, file not found"}, {"00 B2 01 F4 00", "READ RECORD 1, short file 1E"}}
	if report.SessionID != "session" || *report.Counter != 3 || *report.TimeSpanMillis != 2000 || !slices.Equal(report.Elements, elements) {
		t.Errorf("got %+v", report)
	}
	if !strings.Contains(report.Signer.Subject, "CN=signer") || !strings.HasPrefix(report.Signer.Key, "ECDSA ") {
		t.Errorf("the signer is %+v", report.Signer)
	}
}

func TestWhatHasNoReport(t *testing.T) {
	_, identity, _ := newSigner()
	for words, input := range map[string]string{
		"input is a private key":    string(identity.CertPEM()) + string(must(identity.KeyPEM())),
		"input is empty":            " \n",
		"input is an OCSP response": "30 03 0A 01 06",
		"not a request or a reply":  `{"status": `,
		"input:1: ":                 "What is this?",
		"input: ":                   "-----BEGIN CMS-----\n",
	} {
		if report, err := (Inspector{}).Examine(t.Context(), "input", []byte(input)); err == nil || !strings.Contains(err.Error(), words) {
			t.Errorf("want %q, got %+v, %v", words, report, err)
		}
	}
}

func TestChecks(t *testing.T) {
	ca, identity, signer := newSigner()
	otherCA, _, _ := newSigner()
	content := must(read.MarshalBinary())
	cms := must(signer.CMS(content))
	cert := identity.CertPEM()
	trusted := config.Trust{Anchors: []string{file(t, ca.CertPEM())}, OCSPMaxAge: config.Duration{Duration: time.Hour}}
	responder := func(revokedAt time.Time) *devpki.Responder {
		return &devpki.Responder{CA: ca, Lookup: func(*big.Int) (devpki.Standing, error) {
			return devpki.Standing{Issued: true, RevokedAt: revokedAt}, nil
		}}
	}
	goodStaple := must(responder(time.Time{}).Answer(identity.Cert.SerialNumber))
	revoking := responder(time.Now().Add(-time.Minute))
	revokedStaple := file(t, must(revoking.Answer(identity.Cert.SerialNumber)))
	server := httptest.NewServer(revoking)
	defer server.Close()
	online := trusted
	online.OCSPURL = server.URL

	for name, c := range map[string]struct {
		data      []byte
		inspector Inspector
		want      string
	}{
		"no anchor":  {cms, Inspector{}, "certificate not checked, signature ok, content ok"},
		"CMS":        {cms, Inspector{Signer: SignerCheck{Trust: trusted}}, "certificate ok, revocation not checked, signature ok, content ok"},
		"JWT":        {[]byte(must(signer.WithStaple(goodStaple).JWT(read))), Inspector{Signer: SignerCheck{Trust: trusted}}, "signature ok, certificate ok, revocation ok, content ok"},
		"forged":     {bytes.Replace(cms, []byte("session"), []byte("another"), 1), Inspector{}, "certificate not checked, signature 4115, content ok"},
		"detached":   {must(signer.DetachedCMS(content)), Inspector{DocumentFile: file(t, content)}, "certificate not checked, signature ok, content ok"},
		"other CA":   {cert, Inspector{Signer: SignerCheck{Trust: config.Trust{Anchors: []string{file(t, otherCA.CertPEM())}}}}, "certificate 1027"},
		"expired":    {cert, Inspector{Signer: SignerCheck{Trust: trusted, At: identity.Cert.NotAfter.AddDate(0, 0, 1)}}, "certificate 1021"},
		"stapled":    {cert, Inspector{Signer: SignerCheck{Trust: trusted, StapleFile: revokedStaple}}, "certificate ok, revocation 1047"},
		"OCSP off":   {cert, Inspector{Signer: SignerCheck{Trust: trusted, StapleFile: revokedStaple, OCSP: OCSPOff}}, "certificate ok, revocation not checked"},
		"online":     {cert, Inspector{Signer: SignerCheck{Trust: online, OCSP: OCSPOnline}}, "certificate ok, revocation 1047"},
		"bad inside": {[]byte("3014 020100 0400 020101 020100 3007 020100 3002 0500"), Inspector{}, "content 4285"},
	} {
		report, err := c.inspector.Examine(t.Context(), "input", c.data)
		if err != nil {
			t.Errorf("%s: %v", name, err)
			continue
		}
		if got := verdicts(report); got != c.want {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
		if fails := strings.ContainsAny(c.want, "14"); fails != (report.FirstFailure() != nil) {
			t.Errorf("%s: the first failure is %v", name, report.FirstFailure())
		}
	}
}

func TestNoDemandIsIgnoredForLackOfAnAnchor(t *testing.T) {
	_, identity, _ := newSigner()
	for _, check := range []SignerCheck{
		{At: time.Now()}, {OCSP: OCSPOnline}, {StapleFile: "staple"}, {Trust: config.Trust{Distrust: []string{"key"}}},
	} {
		_, err := Inspector{Signer: check}.Examine(t.Context(), "input", identity.CertPEM())
		if err == nil || !strings.Contains(err.Error(), "needs --anchor") {
			t.Errorf("%+v: %v", check, err)
		}
	}
}

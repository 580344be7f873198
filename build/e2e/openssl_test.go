//go:build e2e

package e2e

import (
	"encoding/base64"
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"apdugate/agent/api"
	"apdugate/drivers/drivertest"
	"apdugate/scenario"
)

var keyTypes = []string{"P-256", "P-384", "brainpoolP256r1", "brainpoolP384r1", "rsa2048"}

// forms sends what "openssl cms" makes through Mosquitto and pcscd, in one long session.
type forms struct {
	*installation
	replies *process
	session string
	counter int
}

// newForms gives each key type a root, a CA under the next type's root, a signer
// and a delegated responder, so that every type appears at every place.
func newForms(t *testing.T) *forms {
	in := install(t, drivertest.Mirror, "[trust]", "[cards]\ntypes = ['any']\n[trust]")
	script := opensslPKI
	for _, key := range keyTypes {
		script += fmt.Sprintf("ca root-%[1]s %[1]s root-%[1]s\n", key)
	}
	for i, key := range keyTypes {
		script += fmt.Sprintf("ca ca-%[1]s %[1]s root-%[2]s; signer %[1]s %[1]s ca-%[1]s %[3]d nonRepudiation\n", key, keyTypes[(i+1)%len(keyTypes)], 8890+i)
		script += fmt.Sprintf("certify ocsp-%[1]s %[1]s ca-%[1]s extendedKeyUsage=OCSPSigning\n", key)
	}
	in.run(script + `
		signer pss pss2048 ca-P-256 8890; signer weak rsa1024 ca-P-256 8890; signer encipher P-256 ca-P-256 8890 keyAgreement
		signer revoked brainpoolP256r1 ca-brainpoolP256r1 8892; revoke revoked ca-brainpoolP256r1
		signer unlisted P-256 ca-P-256 8890; sed -i /CN=unlisted/d ca-P-256.index
		signer foreign P-256 ca-P-384 8899; signer stray P-256 ca-P-384 8898
		cat root-*.pem pki/signer-ca.pem >anchors.pem; cat ca-P-*.pem ca-rsa*.pem >intermediates.pem`)
	for i, key := range keyTypes {
		flags := []string{"", "-resp_key_id", "-nmin 5", "-rmd sha384", "-rsigopt rsa_padding_mode:pss"}[i]
		in.startOpensslResponder(8890+i, "ca-"+key, "ocsp-"+key, flags)
	}
	in.startOpensslResponder(8899, "ca-P-384", "ocsp-brainpoolP256r1", "-resp_no_certs")
	in.startOpensslResponder(8898, "ca-P-384", "ocsp-P-256", "")
	in.reload("reloaded the configuration", "[trust]", "[cards]\ntypes = ['any']\n[trust]\nintermediates = ['intermediates.pem']\nocsp_responders = ['ocsp-brainpoolP256r1.pem']",
		"pki/signer-ca.pem", "anchors.pem")
	session := in.open(in.dial(), gw01).ID() // before subscribing, or its reply would be the first one read
	return &forms{installation: in, replies: in.subscribe("practice", "apdugate/gw-01/reply/practice"), session: session, counter: 1}
}

// check signs the next scenario into signed.cms, has wrap make the request, and looks at what the card got.
func (f *forms) check(t *testing.T, commands int, flags string, wrap func() string, want scenario.Code) {
	t.Helper()
	command := scenario.Command{0x80, 0x10, 0, byte(f.counter)}
	content := scenario.Scenario{SessionID: []byte(f.session), Counter: f.counter, TimeSpan: scenario.MaxTimeSpan}
	for range commands {
		content.Elements = append(content.Elements, scenario.Log{Message: strings.Repeat("\n", 240)}, command)
	}
	f.write("scenario.der", string(must(content.MarshalBinary())))
	f.run("openssl cms -sign -binary -in scenario.der -outform DER -out signed.cms " + flags)
	file := "signed.cms"
	if wrap != nil {
		file = wrap()
	}
	t.Log(flags)
	if f.publishFile(f.replies, file, want); want == 0 {
		f.counter++
	} else {
		commands = 0
	}
	if got := len(f.card.TakeCommands()); got != commands {
		t.Errorf("%s: %d commands reached the card, want %d", flags, got, commands)
	}
}

// asJSON sends signed.cms as a detached signature, with a certificate beside it if one is named.
func (f *forms) asJSON(certificate string) func() string {
	return func() string {
		encode := func(name string) string { return base64.StdEncoding.EncodeToString(f.read(name)) }
		request := api.Request{ID: fmt.Sprint(f.counter, certificate), Op: api.SecureSendAPDU, Document: encode("scenario.der"), Signature: encode("signed.cms")}
		if certificate != "" {
			request.Certificate = encode(certificate)
		}
		f.write("request.json", string(must(json.Marshal(request))))
		return "request.json"
	}
}

func by(signer string) string { return fmt.Sprintf("-signer %[1]s.pem -inkey %[1]s.key ", signer) }

func TestOpensslMatrix(t *testing.T) {
	f := newForms(t)
	for _, key := range keyTypes {
		signer := by(key) + "-certfile ca-" + key + ".pem "
		for _, flags := range []string{
			"", "-keyid", "-noattr", "-keyid -noattr", "-cades", "-cades -md sha512", "-md sha384", "-stream", "-stream -noattr -keyid",
			"-outform PEM", "-econtent_type 1.2.3.4",
		} {
			f.check(t, 1, signer+"-nodetach "+flags, nil, 0)
		}
		f.check(t, 1, signer+"-nodetach", func() string { f.run("base64 signed.cms >signed.txt"); return "signed.txt" }, 0)
		f.check(t, 1, signer, f.asJSON(""), 0)
		f.check(t, 1, signer+"-nocerts -keyid", f.asJSON(key+".pem"), 0)
		f.check(t, 1, signer+"-nocerts -nodetach", nil, 4206)
	}
	for _, flags := range []string{
		by("rsa2048") + "-keyopt rsa_padding_mode:pss", by("rsa2048") + "-keyopt rsa_padding_mode:pss -keyopt rsa_pss_saltlen:digest -md sha384 -noattr",
		by("pss") + "-keyopt rsa_padding_mode:pss", by("foreign"),
	} {
		f.check(t, 1, flags+" -nodetach", nil, 0)
	}
	f.check(t, 4096, by("P-256")+"-nodetach -stream", nil, 0)
	if size := len(f.read("signed.cms")); size < api.MaxRequestSize*99/100 {
		t.Errorf("the largest envelope has only %d bytes", size)
	}

	for flags, want := range map[string]scenario.Code{
		by("P-256") + "-md sha1": 4115, by("rsa2048") + "-md md5": 4115, by("rsa2048") + "-md sha1 -noattr": 4115, by("weak"): 4115,
		by("P-256") + by("P-384"): 4000, by("ca-P-256"): 1016, by("encipher"): 1016,
		by("revoked") + "-certfile ca-brainpoolP256r1.pem": 1047, by("unlisted"): 1044, by("stray"): 1031, by("ocsp-brainpoolP384r1"): 1027,
		by("P-256") + "-noattr -econtent_type 1.2.3.4": 4115,
	} {
		f.check(t, 1, flags+" -nodetach", nil, want)
	}
	f.check(t, 1, by("P-256"), nil, 4000) // detached, with no document
	f.check(t, 1, by("P-256")+"-nodetach -econtent_type 1.2.3.4", func() string {
		f.write("signed.cms", strings.Replace(string(f.read("signed.cms")), "\x06\x03\x2a\x03\x04", "\x06\x03\x2a\x03\x05", 1))
		return "signed.cms"
	}, 4115)
	f.check(t, 1, by("P-256"), func() string {
		f.run("openssl crl2pkcs7 -nocrl -certfile P-256.pem -outform DER -out signed.cms") // no signer at all
		return "signed.cms"
	}, 4000)
	f.check(t, 1, by("P-256")+"-nodetach", nil, 0)
}

func TestOpensslVerifiesOurWork(t *testing.T) {
	s := newSite(t)
	s.write("a.apdu", "00 B0 82 00 00")
	const sign = "apdugatectl sign a.apdu --counter 1 --session 0b7ac1a4-77a6-4dbc-8f0a-2f0e7c1d9a55 "
	s.run(opensslPKI + "ca root brainpoolP384r1 root; ca ca P-256 root;" + sign + "--unsigned -o want.der")
	for _, key := range keyTypes {
		s.run(opensslPKI + fmt.Sprintf(`signer s %s ca 1; cat s.pem ca.pem >chain.pem
			%[2]s --signer-cert chain.pem --signer-key s.key | openssl cms -verify -binary -inform DER -CAfile root.pem -purpose any | cmp - want.der
			%[2]s --signer-cert chain.pem --signer-key s.key --detached --format pem |
				openssl cms -verify -binary -inform PEM -CAfile root.pem -purpose any -content want.der -out /dev/null`, key, sign))
	}

	s.startResponder()
	const ask = "openssl ocsp -no_nonce -issuer pki/signer-ca.pem -CAfile pki/signer-ca.pem -url http://127.0.0.1:8880 "
	output := s.run(ask + "-sha256 -cert pki/signer.pem; apdugatectl pki revoke signer;" + ask + "-cert pki/signer.pem;" + ask + "-serial 7")
	for _, want := range []string{"Response verify OK", "signer.pem: good", "signer.pem: revoked", "7: unknown"} {
		if !strings.Contains(output, want) {
			t.Errorf("%q is missing from:\n%s", want, output)
		}
	}
}

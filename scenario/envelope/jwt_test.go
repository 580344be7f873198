package envelope_test

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"slices"
	"strings"
	"testing"

	"apdugate/scenario"
	"apdugate/scenario/devpki"
	"apdugate/scenario/envelope"
	"apdugate/scenario/sign"
)

const (
	sampleStep   = `{"commandApdu":"00 B0 8200 00","expectedStatusWords":["9000","6281"],"note":"ignored"}`
	sampleClaims = `{"message":{"type":"StandardScenario","version":"1.0.0","clientSessionId":"s-1",` +
		`"sequenceCounter":3,"timeSpan":1000,"steps":[` + sampleStep + `]}}`
)

// token signs without package sign, so that reader and writer cannot share a mistake.
func token(header, claims string) []byte {
	encode := base64.RawURLEncoding.EncodeToString
	header = strings.ReplaceAll(header, "CERT", base64.StdEncoding.EncodeToString(identity.Cert.Raw))
	input := encode([]byte(header)) + "." + encode([]byte(claims))
	digest := sha256.Sum256([]byte(input))
	r, s, err := ecdsa.Sign(rand.Reader, identity.Key.(*ecdsa.PrivateKey), digest[:])
	must(0, err)
	return []byte(input + "." + encode(append(r.FillBytes(make([]byte, 32)), s.FillBytes(make([]byte, 32))...)))
}

func TestJWTHeader(t *testing.T) {
	for header, want := range map[string]scenario.Code{
		`{"typ":"JWT","alg":"ES256","x5c":["CERT"],"stpl":"AAAA"}`: 0,
		`{"typ":"JWT","alg":"ES256","x5c":"CERT","stpl":"?"}`:      0,
		`{"typ":"JWT","alg":"none","x5c":["CERT"]}`:                4701,
		`{"typ":"JWT","alg":"HS256","x5c":["CERT"]}`:               4701,
		`{"typ":"JWT","alg":"ES256","x5c":["CERT"],"crit":["b"]}`:  4701,
		`{"typ":"at+jwt","alg":"ES256","x5c":["CERT"]}`:            4286,
		`{"typ":"JWT","alg":"ES256"}`:                              4206,
		`{"typ":"JWT","alg":"ES256","x5c":["AAAA"]}`:               4000,
		`{"typ":"JWT","alg":7}`:                                    4000,
		`{"x5c":[` + strings.Repeat(`"CERT",`, 10) + `"CERT"]}`:    4000,
	} {
		wantOpen(t, header, token(header, sampleClaims), envelope.Beside{}, want, "")
	}
}

func TestJWTClaims(t *testing.T) {
	const header = `{"typ":"JWT","alg":"ES256","x5c":["CERT"]}`
	for _, c := range []struct{ from, to, says string }{
		{`"message"`, `"standardScenarioMessage"`, `"message" claim`},
		{`"commandApdu"`, `"apduCommand"`, "step 1: commandApdu and"},
		{`1.0.0`, `2.0.0`, "version"},
		{`"sequenceCounter":3,`, ``, "required"},
		{`:3,`, `:32768,`, "sequence counter"},
		{`:3,`, `:"3",`, "sequenceCounter has the wrong type"},
		{`:1000`, `:-1`, "time span"},
		{`00 B0 8200 00`, `00B0`, "not 2"},
		{`00 B0 8200 00`, `zz`, "not hex"},
		{`"6281"`, `"62"`, "four hex digits"},
		{sampleStep, strings.Repeat(sampleStep+",", 63) + sampleStep, "limit is 63"},
	} {
		wantOpen(t, c.says, token(header, strings.Replace(sampleClaims, c.from, c.to, 1)), envelope.Beside{}, 4286, c.says)
	}
	got, err := open(t, token(header, strings.Replace(sampleClaims, `"9000","6281"`, "", 1)), envelope.Beside{})
	if err != nil || got.Elements.Steps()[0].Accepts([]byte{0x90, 0}) {
		t.Errorf("an empty list of status words must match nothing: %+v, %v", got, err)
	}
}

func TestJWTSignatureIsReportedBeforeTheSigner(t *testing.T) {
	stranger := must(devpki.SelfSigned(devpki.Signer("stranger", "")))
	theirs := must(must(sign.New(stranger.Chain(), stranger.Key)).JWT(sample))
	ours := must(signer.JWT(sample))
	wantOpen(t, "stranger", []byte(theirs), envelope.Beside{}, 1027, "")
	wantOpen(t, "and forged", []byte(theirs[:len(theirs)-86]+ours[len(ours)-86:]), envelope.Beside{}, 4701, "does not match")
	wantOpen(t, "two parts", []byte(ours[:len(ours)-87]), envelope.Beside{}, 4000, "three parts")
}

func TestJWTSignerRefuses(t *testing.T) {
	long := sample
	long.Elements = slices.Repeat(sample.Elements, 64)
	if _, err := signer.JWT(long); err == nil || !strings.Contains(err.Error(), "limit is 63") {
		t.Errorf("64 commands: %v", err)
	}
	id := must(ca.IssueFor(devpki.Signer("p384", ""), must(ecdsa.GenerateKey(elliptic.P384(), rand.Reader))))
	if _, err := must(sign.New(id.Chain(), id.Key)).JWT(sample); err == nil || !strings.Contains(err.Error(), "P-256") {
		t.Errorf("P-384: %v", err)
	}
}

// The claims lie behind base64 and a signature, where FuzzParse hardly gets.
func FuzzJWTClaims(f *testing.F) {
	f.Add(sampleClaims)
	f.Fuzz(func(t *testing.T, claims string) {
		encode := base64.RawURLEncoding.EncodeToString
		e := must(envelope.Parse([]byte(encode([]byte(`{"typ":"JWT"}`))+"."+encode([]byte(claims))+"."), envelope.Beside{}))
		got, err := e.Scenario()
		if err != nil {
			return
		}
		for _, step := range got.Elements.Steps() {
			err = errors.Join(err, step.Command.Validate())
		}
		got.Elements = nil
		if err = errors.Join(err, got.Validate()); err != nil {
			t.Fatal(err)
		}
	})
}

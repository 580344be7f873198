package verified_test

import (
	"bytes"
	"crypto/x509"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"reflect"
	"strings"
	"testing"
	"time"

	"apdugate/agent/internal/session"
	"apdugate/agent/internal/verified"
	"apdugate/scenario"
	"apdugate/scenario/devpki"
	"apdugate/scenario/envelope"
	"apdugate/scenario/sign"
	"apdugate/scenario/trust"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func TestOnlyATrustedSignatureYieldsCommands(t *testing.T) {
	newSigner := func(ca *devpki.Identity) *sign.Signer {
		id := must(ca.Issue(devpki.Signer("signer", "")))
		return must(sign.New(id.Chain(), id.Key))
	}
	ca := must(devpki.SelfSigned(devpki.CA("ca")))
	signer := newSigner(ca)
	stranger := newSigner(must(devpki.SelfSigned(devpki.CA("other"))))
	signers := must(trust.New(trust.Config{Anchors: []*x509.Certificate{ca.Cert}, OCSP: trust.OCSPOff}))
	defer signers.Close()

	command := scenario.Command{0x00, 0xB0, 0x82, 0x00, 0x0C}
	content := scenario.Scenario{SessionID: []byte("id"), Counter: 3, TimeSpan: time.Second, Elements: scenario.Scenario7816{command}}
	der := must(content.MarshalBinary())
	good := must(signer.CMS(der))
	for name, test := range map[string]struct {
		cms       []byte
		want      scenario.Code
		inContent bool
	}{
		"good":            {cms: good},
		"a stranger's":    {cms: must(stranger.CMS(der)), want: 1027},
		"altered":         {cms: bytes.Replace(good, command, []byte{0x00, 0xD6, 0x82, 0x00, 0x0C}, 1), want: 4115},
		"invalid content": {cms: must(signer.CMS(der[:len(der)-1])), want: 4286, inContent: true},
		"both":            {cms: must(stranger.CMS(der[:len(der)-1])), want: 1027},
	} {
		got, err := must(verified.Open(test.cms, envelope.Beside{})).Verify(t.Context(), signers)
		_, inContent := errors.AsType[*verified.ContentError](err)
		if scenario.CodeOf(err) != test.want || inContent != test.inContent {
			t.Errorf("%s: got %v", name, err)
		}
		if hasCommands := len(got.Elements().Steps()) > 0; hasCommands != (test.want == 0) {
			t.Errorf("%s: got the commands %v", name, got.Elements())
		}
	}
}

func TestRunningAnUnverifiedScenarioDoesNotCompile(t *testing.T) {
	output, _ := exec.CommandContext(t.Context(), "go", "build", "./testdata/unverified").CombinedOutput()
	source := must(os.ReadFile("testdata/unverified/unverified.go"))
	for i, line := range strings.Split(string(source), "\n") {
		refused := bytes.Contains(output, fmt.Appendf(nil, "unverified.go:%d:", i+1))
		if refused != strings.HasSuffix(line, "// refused") {
			t.Errorf("line %d: %s\nthe compiler says:\n%s", i+1, line, output)
		}
	}
}

// This holds for members that are yet to be added, which the test above cannot know.
func TestNoMemberOfACallOrOfAClaimHoldsCommands(t *testing.T) {
	seen := map[reflect.Type]bool{}
	var walk func(path string, typ reflect.Type)
	walk = func(path string, typ reflect.Type) {
		if typ == reflect.TypeFor[scenario.Element]() || typ == reflect.TypeFor[scenario.Command]() {
			t.Errorf("%s holds commands", path)
		}
		if seen[typ] {
			return
		}
		seen[typ] = true
		switch typ.Kind() {
		case reflect.Pointer, reflect.Slice, reflect.Array, reflect.Map, reflect.Chan:
			walk(path, typ.Elem())
		case reflect.Func:
			for result := range typ.Outs() {
				walk(path+"()", result)
			}
		case reflect.Struct:
			for field := range typ.Fields() {
				if field.IsExported() {
					walk(path+"."+field.Name, field.Type)
				}
			}
		default:
		}
	}
	walk("Call", reflect.TypeFor[session.Call]())
	walk("Signed", reflect.TypeFor[verified.Signed]())
}

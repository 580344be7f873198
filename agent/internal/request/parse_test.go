package request

import (
	"testing"

	"apdugate/scenario"
)

func FuzzParseRequest(f *testing.F) {
	f.Add([]byte(`{"id":"r1","op":"SecureSendAPDU","context":{"userId":"u"},"document":"MAA=","signature":"MIAAAA==","certificate":"MIAA"}`))
	f.Add([]byte("eyJ9.e30."))
	f.Fuzz(func(t *testing.T, payload []byte) {
		r, err := parseRequest(payload)
		if err == nil {
			_, err = r.signedScenario()
		}
		if code := scenario.CodeOf(err); r.ID == "" || len(r.ID) > maxFieldSize || code != 0 && code != scenario.CodeMalformed || len(scenario.MessageOf(err)) > 1000 {
			t.Fatalf("got the id %q and %v", r.ID, err)
		}
	})
}

package receipt_test

import (
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/internal/seal"
	"apdugate/agent/internal/seal/sealtest"
	"apdugate/agent/receipt"
	"apdugate/scenario/certs"
	"apdugate/scenario/trust"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func payloadOf(compact string) []byte {
	return must(base64.RawURLEncoding.DecodeString(strings.Split(compact, ".")[1]))
}

func answer(gateway *seal.Identity, request string) string {
	reply := api.Reply{Status: api.OK, Responses: []string{"cafe9000"}, Request: seal.Digest(payloadOf(request)), Client: "practice"}
	return must(gateway.Sign(seal.TypeReply, must(json.Marshal(reply))))
}

func TestOnlyTheGatewaysAnswerToThatRequestIsProof(t *testing.T) {
	pki := sealtest.NewPKI()
	gateway := pki.Identity("gw")
	client := pki.Client("practice")
	request := client.Sign("gw", api.Request{ID: "1", Op: api.SecureSendAPDU})
	other := client.Sign("gw", api.Request{ID: "2", Op: api.SecureSendAPDU})
	reply := answer(gateway, request)
	altered := func(compact, old, text string) string {
		parts := strings.Split(compact, ".")
		parts[1] = base64.RawURLEncoding.EncodeToString([]byte(strings.Replace(string(payloadOf(compact)), old, text, 1)))
		return strings.Join(parts, ".")
	}
	believed := receipt.Trust{GatewayCAs: []*x509.Certificate{pki.CA.Cert}}
	later := believed
	later.At = time.Now().AddDate(3, 0, 0)
	named := believed
	named.Device = "gw"
	toItself := client.Sign("practice", api.Request{ID: "1"})
	stolen := believed
	stolen.Distrust = []trust.Key{trust.KeyOf(gateway.Certificate)}

	for name, test := range map[string]struct {
		request, reply string
		believed       receipt.Trust
		says           string
	}{
		"good":                 {request, reply, believed, ""},
		"another response":     {request, altered(reply, "cafe", "beef"), believed, "signature is wrong"},
		"an altered request":   {altered(request, `"1"`, `"3"`), reply, believed, "signature is wrong"},
		"another request":      {other, reply, believed, "belongs to another request"},
		"another's signature":  {must(pki.Identity("clinic").Sign(seal.TypeRequest, payloadOf(request))), reply, believed, "not the request's signer"},
		"the client's own":     {request, answer(client.Identity, request), believed, `not for "gw"`},
		"another gateway's":    {request, answer(pki.Identity("gw-2"), request), believed, `not for "gw"`},
		"a namesake's":         {request, answer(sealtest.NewPKI().Identity("gw"), request), believed, "trust anchor"},
		"the other way around": {reply, request, believed, "typ must be"},
		"the named gateway":    {request, reply, named, ""},
		"a client as gateway":  {toItself, answer(client.Identity, toItself), named, `not with "gw"`},
		"expired":              {request, reply, later, "expired"},
		"a stolen key":         {request, reply, stolen, "distrusted"},
		"no CA":                {request, reply, receipt.Trust{}, "no trust anchor"},
	} {
		kept := receipt.Receipt{Exchanges: []receipt.Exchange{{Request: test.request, Reply: test.reply}}}
		proofs, err := kept.Verify(test.believed)
		if (len(proofs) == 1) != (test.says == "") || !strings.Contains(fmt.Sprint(err), test.says) {
			t.Errorf("%s: got %d proofs and %v", name, len(proofs), err)
		}
	}
	if _, err := (receipt.Receipt{}).Verify(believed); err == nil {
		t.Error("an empty receipt proves something")
	}
}

func version1() (data []byte, believed receipt.Trust) {
	believed.GatewayCAs = must(certs.ReadFiles("testdata/ca.pem"))
	believed.At = believed.GatewayCAs[0].NotBefore.Add(24 * time.Hour)
	return must(os.ReadFile("testdata/receipt-1.json")), believed
}

func TestVersion1StillOpens(t *testing.T) {
	data, believed := version1()
	asWindowsSavesIt := "\uFEFF" + strings.ReplaceAll(string(data), "\n", "\r\n")
	proof := must(must(receipt.Decode([]byte(asWindowsSavesIt))).Verify(believed))[0]
	if proof.Device != "demo" || proof.Client != "practice" || must(proof.Reply.Results())[0].Status() != 0x9000 {
		t.Errorf("got %+v", proof)
	}
	_, newer := receipt.Decode([]byte(`{"apdugateReceipt": 2}`))
	_, other := receipt.Decode([]byte(`{"id": "r1"}`))
	if !strings.Contains(fmt.Sprint(newer), "version 2") || !errors.Is(other, receipt.ErrNoReceipt) {
		t.Errorf("got %v and %v", newer, other)
	}
}

func FuzzVerify(f *testing.F) {
	data, believed := version1()
	original := must(must(receipt.Decode(data)).Verify(believed))[0]
	f.Add(data)
	f.Fuzz(func(t *testing.T, data []byte) {
		kept, _ := receipt.Decode(data)
		proofs, _ := kept.Verify(believed)
		for _, proof := range proofs {
			if proof.Request != original.Request || string(proof.Reply.ResultList) != string(original.Reply.ResultList) {
				t.Fatalf("got %+v", proof)
			}
		}
	})
}

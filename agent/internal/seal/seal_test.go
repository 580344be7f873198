package seal_test

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"

	"apdugate/agent/internal/seal"
	"apdugate/agent/internal/seal/sealtest"
	"apdugate/scenario/devpki"
	"apdugate/scenario/trust"
)

const cardData = "00A4040C07D276000144800"

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func wantError(t *testing.T, name string, err error, says string) {
	t.Helper()
	text := fmt.Sprint(err)
	if (err == nil) != (says == "") || !strings.Contains(text, says) || strings.Contains(text, cardData) {
		t.Errorf("%s: got %v, want %q", name, err, says)
	}
}

// signAs makes a JWS past the checks that an identity makes of itself.
func signAs(id *devpki.Identity, algorithm jose.SignatureAlgorithm, edit func(*jose.SignerOptions), more ...*x509.Certificate) string {
	chain := [][]byte{id.Cert.Raw}
	for _, cert := range more {
		chain = append(chain, cert.Raw)
	}
	options := new(jose.SignerOptions).WithType(jose.ContentType(seal.TypeRequest)).WithHeader("x5c", chain)
	if edit != nil {
		edit(options)
	}
	signer := must(jose.NewSigner(jose.SigningKey{Algorithm: algorithm, Key: id.Key}, options))
	return must(must(signer.Sign([]byte(cardData))).CompactSerialize())
}

func TestTheKeyDecidesTheAlgorithm(t *testing.T) {
	pki := sealtest.NewPKI()
	_, edwards, _ := ed25519.GenerateKey(rand.Reader)
	for want, key := range map[string]crypto.Signer{
		"ES256": must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)),
		"ES384": must(ecdsa.GenerateKey(elliptic.P384(), rand.Reader)),
		"PS256": must(rsa.GenerateKey(rand.Reader, 2048)),
		"P-521": must(ecdsa.GenerateKey(elliptic.P521(), rand.Reader)),
		"EdDSA": edwards,
	} {
		issued := must(pki.CA.IssueFor(devpki.Client("a"), key))
		id, err := seal.NewIdentity(issued.TLS(), "a")
		if want == "P-521" || want == "EdDSA" {
			wantError(t, want, err, "cannot seal")
			continue
		}
		signed := must(id.Sign(seal.TypeRequest, []byte(cardData)))
		header := must(base64.RawURLEncoding.DecodeString(strings.Split(signed, ".")[0]))
		payload, err := pki.Peers.Open(signed, seal.TypeRequest, "a")
		if err != nil || string(payload) != cardData || !bytes.Contains(header, []byte(`"alg":"`+want)) {
			t.Errorf("%s: got %q and %v under %s", want, payload, err, header)
		}
		if want == "PS256" {
			dot := strings.LastIndexByte(signed, '.')
			digest := sha256.Sum256([]byte(signed[:dot]))
			signature := must(base64.RawURLEncoding.DecodeString(signed[dot+1:]))
			saltOfTheRFC := &rsa.PSSOptions{SaltLength: sha256.Size}
			wantError(t, "salt", rsa.VerifyPSS(key.Public().(*rsa.PublicKey), crypto.SHA256, digest[:], signature, saltOfTheRFC), "")
			_, err := pki.Peers.Open(signAs(issued, jose.RS256, nil), seal.TypeRequest, "a")
			wantError(t, "RS256", err, "alg is not PS256")
		}
	}
}

func TestOnlyTheNamedPartyIsBelieved(t *testing.T) {
	pki := sealtest.NewPKI()
	issue := func(ca *devpki.Identity, edit func(*x509.Certificate)) *devpki.Identity {
		template := devpki.Client("a")
		edit(template)
		return must(ca.Issue(template))
	}
	asItIs := func(*x509.Certificate) {}
	good := issue(pki.CA, asItIs)
	stolen := issue(pki.CA, asItIs)
	sub := must(pki.CA.Issue(devpki.CA("sub")))
	oldSub := must(pki.CA.Issue(devpki.CA("old sub")))
	namesake := must(devpki.SelfSigned(devpki.CA("ca")))
	fakeSub := must(namesake.Issue(devpki.CA("sub")))
	distrust := []trust.Key{trust.KeyOf(stolen.Cert), trust.KeyOf(oldSub.Cert)}
	peers := must(seal.NewPeers([]*x509.Certificate{pki.CA.Cert}, distrust, nil))
	es256 := func(id *devpki.Identity, more ...*x509.Certificate) string {
		return signAs(id, jose.ES256, nil, more...)
	}
	with := func(name jose.HeaderKey, value any) string {
		return signAs(good, jose.ES256, func(o *jose.SignerOptions) { o.WithHeader(name, value) })
	}
	commonName := asn1.ObjectIdentifier{2, 5, 4, 3}
	twoNames := []pkix.AttributeTypeAndValue{{Type: commonName, Value: "b"}, {Type: commonName, Value: "a"}}

	for name, test := range map[string]struct{ signed, says string }{
		"good":                  {es256(good), ""},
		"an intermediate":       {es256(issue(sub, asItIs), fakeSub.Cert, sub.Cert, pki.CA.Cert), ""},
		"no intermediate":       {es256(issue(sub, asItIs)), "does not lead to a trust anchor"},
		"a forged intermediate": {es256(issue(fakeSub, asItIs), fakeSub.Cert, namesake.Cert), "does not lead to a trust anchor"},
		"a client as CA":        {es256(issue(good, asItIs), good.Cert), "cannot sign"},
		"a distrusted key":      {es256(stolen), "distrusted"},
		"a distrusted CA":       {es256(issue(oldSub, asItIs), oldSub.Cert), "distrusted"},
		"expired":               {es256(issue(pki.CA, func(c *x509.Certificate) { c.NotAfter = time.Now().Add(-time.Minute) })), "expired"},
		"another name":          {es256(issue(pki.CA, func(c *x509.Certificate) { c.Subject.CommonName = "A" })), `is for "A"`},
		"two names":             {es256(issue(pki.CA, func(c *x509.Certificate) { c.Subject.ExtraNames = twoNames })), "exactly one"},
		"the broker's":          {es256(must(pki.CA.Issue(devpki.Server("a", "a")))), "a server's"},
		"another's certificate": {es256(&devpki.Identity{Cert: good.Cert, Key: stolen.Key}), "signature is wrong"},
		"a reply as a request":  {with("typ", seal.TypeReply), "typ must be"},
		"no x5c":                {with("x5c", []string{}), "needs x5c"},
		"a long chain":          {es256(good, slices.Repeat([]*x509.Certificate{sub.Cert}, 10)...), "limit of 10"},
		"a large header":        {with("x", strings.Repeat("x", 32<<10)), "limit of 32 KiB"},
		"crit":                  {with("crit", []string{"b64"}), "crit is not taken"},
		"zip":                   {with("zip", "DEF"), "zip is not taken"},
	} {
		payload, err := peers.Open(test.signed, seal.TypeRequest, "a")
		wantError(t, name, err, test.says)
		if (payload != nil) != (err == nil) {
			t.Errorf("%s: got the payload %q", name, payload)
		}
	}
}

func TestOnlyOneFormOfEncryptionIsTaken(t *testing.T) {
	key := seal.NewKey()
	var public jose.JSONWebKey
	must(0, json.Unmarshal(must(json.Marshal(key.Public())), &public))
	encrypt := func(algorithm jose.KeyAlgorithm, content jose.ContentEncryption, options *jose.EncrypterOptions) string {
		encrypter := must(jose.NewEncrypter(content, jose.Recipient{Algorithm: algorithm, Key: public}, options))
		return must(must(encrypter.Encrypt([]byte(cardData))).CompactSerialize())
	}
	good := string(must(key.Public().Encrypt(cardData)))
	for name, test := range map[string]struct{ message, says string }{
		"good":           {good, ""},
		"with a newline": {good + "\r\n", ""},
		"a wrapped key":  {encrypt(jose.ECDH_ES_A256KW, jose.A256GCM, nil), "ECDH-ES and A256GCM"},
		"a stray key":    {strings.Replace(good, "..", ".AAAA.", 1), "ECDH-ES and A256GCM"},
		"A128GCM":        {encrypt(jose.ECDH_ES, jose.A128GCM, nil), "ECDH-ES and A256GCM"},
		"compressed":     {encrypt(jose.ECDH_ES, jose.A256GCM, &jose.EncrypterOptions{Compression: jose.DEFLATE}), "zip is not taken"},
		"a large header": {encrypt(jose.ECDH_ES, jose.A256GCM, new(jose.EncrypterOptions).WithHeader("x", strings.Repeat("x", 1024))), "limit"},
		"another key":    {string(must(seal.NewKey().Public().Encrypt(cardData))), "another key"},
		"a short tag":    {good[:len(good)-6], "changed"},
	} {
		var plain string
		encrypted, err := seal.ParseEncrypted([]byte(test.message))
		if err == nil {
			plain, err = key.Decrypt(encrypted)
		}
		wantError(t, name, err, test.says)
		if (plain == cardData) != (err == nil) || !seal.LooksSealed([]byte(test.message)) {
			t.Errorf("%s: got %q", name, plain)
		}
	}
}

func TestARequestNamesItsGatewayAndAPublicKey(t *testing.T) {
	jwk := func(key any) string { return string(must(json.Marshal(jose.JSONWebKey{Key: key}))) }
	p256 := must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	p384 := must(ecdsa.GenerateKey(elliptic.P384(), rand.Reader))
	for payload, says := range map[string]string{
		`{"id": 5, "device": "gw", "replyKey": ` + jwk(p256.Public()) + `}`:      "",
		`{"device": "` + cardData + `", "replyKey": ` + jwk(p256.Public()) + `}`: "another gateway",
		`{"replyKey": ` + jwk(p256.Public()) + `}`:                               "with device and replyKey",
		`{"device": "gw"}`: "with device and replyKey",
		`{"device": "gw", "replyKey": ` + jwk(p256) + `}`:                       "public JWK",
		`{"device": "gw", "replyKey": ` + jwk(p384.Public()) + `}`:              "public JWK",
		`{"device": "gw", "replyKey": ` + jwk([]byte("0123456789abcdef")) + `}`: "public JWK",
		cardData: "with device and replyKey",
	} {
		_, err := seal.ReplyKeyIn([]byte(payload), "gw")
		wantError(t, payload, err, says)
	}
}

func TestAnOfferIsForOneGateway(t *testing.T) {
	pki := sealtest.NewPKI()
	key := seal.NewKey().Public()
	offer, err := pki.Peers.OpenOffer(must(seal.Offer{Device: "gw", BootID: "b", Key: key}.Sign(pki.Identity("gw"))), "gw")
	if err != nil || !offer.Key.Equal(key) || offer.BootID != "b" {
		t.Errorf("got %+v and %v", offer, err)
	}
	_, err = pki.Peers.OpenOffer(must(seal.Offer{Device: "gw", Key: key}.Sign(pki.Identity("other"))), "gw")
	wantError(t, "another signer", err, `is for "other"`)
	_, err = pki.Peers.OpenOffer(must(seal.Offer{Device: "other", Key: key}.Sign(pki.Identity("gw"))), "gw")
	wantError(t, "another device", err, `for the gateway "other"`)
}

func TestPaddingHidesSmallDifferences(t *testing.T) {
	for size, want := range map[int]int{1: 256, 255: 256, 256: 256, 257: 512, 1 << 20: 1 << 20} {
		if padded := seal.Pad(bytes.Repeat([]byte("1"), size)); len(padded) != want || !json.Valid(padded) {
			t.Errorf("%d bytes became %d", size, len(padded))
		}
	}
}

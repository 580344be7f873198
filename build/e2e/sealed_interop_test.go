//go:build e2e

package e2e

import (
	"fmt"
	"maps"
	"reflect"
	"strings"
	"syscall"
	"testing"

	"apdugate/agent/api"
	"apdugate/drivers/sim"
	"apdugate/scenario"
)

const practiceRequests = "apdugate/gw-01/request/practice"

// sealedPeer is the client "practice", with jwcrypto for its JOSE.
type sealedPeer struct {
	*installation
	jose     *jwcrypto
	replies  *mqttPeer
	replyKey jwkPair
	offer    sealingOffer
	// gatewayFile and gatewayAlg say how the gateway has to sign.
	gatewayFile, gatewayAlg string
	lastID                  int
}

type sealingOffer struct {
	Device, BootID string
	Key            members
}

func newSealedPeer(t *testing.T) *sealedPeer {
	in := install(t, must(sim.NewEGK()), withSealing...)
	p := &sealedPeer{installation: in, jose: in.startJWCrypto(), gatewayFile: "gw-01", gatewayAlg: "ES256"}
	p.replies = in.mqttPeer("practice", "apdugate/gw-01/reply/practice")
	p.replyKey = p.jose.generate("P-256")
	p.readOffer()
	return p
}

// signedByGateway returns the payload of a JWS whose header is exactly the contract's.
func (p *sealedPeer) signedByGateway(compact, typ string) string {
	p.t.Helper()
	jws := p.jose.verify(compact)
	if want := p.jwsHeader(p.gatewayFile, p.gatewayAlg, typ); jws.Header.String() != want.String() {
		p.t.Errorf("the header is %s, want %s", jws.Header, want)
	}
	return jws.Payload
}

func (p *sealedPeer) readOffer() {
	p.t.Helper()
	statuses := p.mqttPeer("practice", "apdugate/gw-01/status")
	defer statuses.client.Disconnect(0)
	status := fromJSON[members](p.t, statuses.next())
	payload := p.signedByGateway(fmt.Sprint(status["sealingKey"]), "apdugate-key")
	p.offer = fromJSON[sealingOffer](p.t, payload)
	key := members{"kty": "EC", "crv": "P-256", "x": p.offer.Key["x"], "y": p.offer.Key["y"]}
	want := members{"device": "gw-01", "bootId": status["bootId"], "key": key}
	if fromJSON[members](p.t, payload).String() != want.String() {
		p.t.Errorf("the sealingKey holds %s, want %s", payload, want)
	}
}

// draft is a sealed request before it is put together.
type draft struct {
	payload, jws, jwe members
	// key is the name of the file that signs.
	key string
}

func (p *sealedPeer) draft(request members) *draft {
	p.lastID++
	payload := members{"id": fmt.Sprint("r", p.lastID), "device": "gw-01", "replyKey": p.replyKey.Public}
	maps.Copy(payload, request)
	d := &draft{payload: payload, jwe: jweHeader()}
	p.signAs(d, "practice", "ES256")
	return d
}

func (p *sealedPeer) signAs(d *draft, file, alg string) {
	d.key = file
	d.jws = p.jwsHeader(file, alg, "apdugate-request")
}

func (p *sealedPeer) seal(d *draft) string {
	return p.jose.encrypt(p.offer.Key, d.jwe, p.jose.sign(d.key, d.jws, d.payload.String()))
}

// wantSealed sends a message that holds d, and checks its reply's seal and code.
func (p *sealedPeer) wantSealed(d *draft, message string, code scenario.Code) api.Reply {
	p.t.Helper()
	p.replies.publish(practiceRequests, message)
	payload := p.signedByGateway(p.jose.decrypt(p.replyKey.Private, p.replies.next()), "apdugate-reply")
	reply := fromJSON[api.Reply](p.t, payload)
	digest := fromJSON[members](p.t, payload)["request"]
	if reply.Code != code || reply.ID != d.payload["id"] || digest != hexSHA256(d.payload.String()) {
		p.t.Fatalf("got %s, want %d for %s", payload, code, d.payload["id"])
	}
	return reply
}

func (p *sealedPeer) do(d *draft, code scenario.Code) api.Reply {
	p.t.Helper()
	return p.wantSealed(d, p.seal(d), code)
}

func (p *sealedPeer) wantPlain9004(what, message, says string) {
	p.t.Helper()
	p.replies.publish(practiceRequests, message)
	answer := p.replies.next()
	if !strings.HasPrefix(answer, "{") {
		p.t.Fatalf("%s: the reply is not plain", what)
	}
	reply := fromJSON[api.Reply](p.t, answer)
	if reply.Code != 9004 || reply.Status != "Error" || reply.ID != hexSHA256(message) || !strings.Contains(answer, says) {
		p.t.Errorf("%s: got %s, want 9004 with %q", what, answer, says)
	}
}

// readingGDO returns the one scenario of a JWT session.
func (p *sealedPeer) readingGDO(sessionID string) members {
	signed := must(p.signer().JWT(scenario.Scenario{SessionID: []byte(sessionID), Elements: readGDO}))
	return members{"op": "SecureSendAPDU", "signedScenario": signed}
}

func (p *sealedPeer) startSession() string {
	p.t.Helper()
	return p.do(p.draft(members{"op": "StartCardSession"}), 0).SessionID
}

func TestJWCryptoSealsWithEveryKindOfIdentity(t *testing.T) {
	p := newSealedPeer(t)
	p.makeIdentity(opensslIdentity{file: "sub-ca", name: "sub-ca", key: newP384, extension: forIssuing})
	// Mosquitto wants a list from each CA of a login's chain.
	p.broker.stop(syscall.SIGTERM)
	p.startBroker("#crlfile", "#")
	p.replies.client.Disconnect(0)
	p.replies = p.mqttPeer("practice", "apdugate/gw-01/reply/practice")
	kinds := []struct{ name, key, alg, issuer string }{
		{"p256", newP256, "ES256", ""},
		{"p384", newP384, "ES384", ""},
		{"rsa", newRSA, "PS256", ""},
		{"chain", newP256, "ES256", "sub-ca"},
	}
	for _, kind := range kinds {
		for _, name := range []string{"practice", "gw-01"} {
			p.makeIdentity(opensslIdentity{file: name + "-" + kind.name, name: name, key: kind.key, issuer: kind.issuer})
		}
	}

	for _, gateway := range kinds {
		before := p.offer
		stale := p.seal(p.draft(members{"op": "GetCards"}))
		p.gatewayFile = "gw-01-" + gateway.name
		p.gatewayAlg = gateway.alg
		p.gateway.stop(syscall.SIGTERM)
		p.gateway = p.startGateway(append(withSealing, "pki/gw-01", "pki/"+p.gatewayFile)...)
		p.card.Take()
		p.readOffer()
		if p.offer.BootID == before.BootID || p.offer.Key["x"] == before.Key["x"] {
			t.Errorf("after a restart it offers %v, and before it %v", p.offer, before)
		}
		p.wantPlain9004("the key before the restart", stale, "another key")

		for _, client := range kinds {
			start := p.draft(members{"op": "StartCardSession"})
			p.signAs(start, "practice-"+client.name, client.alg)
			read := p.draft(p.readingGDO(p.do(start, 0).SessionID))
			p.signAs(read, "practice-"+client.name, client.alg)
			if got := p.do(read, 0).Responses; len(got) != 1 || !strings.HasPrefix(got[0], "5a0a") {
				t.Errorf("client %s at gateway %s got %q", client.name, gateway.name, got)
			}
			wantCommands(t, p.card, "00B0820000")
		}
	}
}

func TestJWCryptoGetsPlainRefusalsUntilAuthenticated(t *testing.T) {
	p := newSealedPeer(t)
	p.makeForeignCA()
	p.makeIdentity(opensslIdentity{file: "foreign", name: "practice", issuer: "foreign-ca"})
	p.makeIdentity(opensslIdentity{file: "minted", name: "practice", issuer: "pharmacy"})
	p.makeIdentity(opensslIdentity{file: "expired", name: "practice", expired: true})
	p.makeIdentity(opensslIdentity{file: "server", name: "practice", extension: forTLSServers})
	p.makeIdentity(opensslIdentity{file: "stolen", name: "practice"})
	p.makeIdentity(opensslIdentity{file: "rsa", name: "practice", key: newRSA})
	p.reload("reloaded", "[trust]", withSealing[1]+"\ndistrust = ['pki/stolen.pem']")
	request := p.readingGDO(p.startSession())
	as := func(file, alg string) func(*draft) { return func(d *draft) { p.signAs(d, file, alg) } }

	for _, c := range []struct {
		what, says string
		spoil      func(*draft)
	}{
		{"ECDH-ES+A256KW", "ECDH-ES and A256GCM", func(d *draft) { d.jwe["alg"] = "ECDH-ES+A256KW" }},
		{"A128GCM", "ECDH-ES and A256GCM", func(d *draft) { d.jwe["enc"] = "A128GCM" }},
		{"A256CBC-HS512", "ECDH-ES and A256GCM", func(d *draft) { d.jwe["enc"] = "A256CBC-HS512" }},
		{"zip", "zip", func(d *draft) { d.jwe["zip"] = "DEF" }},
		{"RS256", "alg is not PS256", as("rsa", "RS256")},
		{"HS256", "alg is not ES256", as("practice", "HS256")},
		{"none", "alg is not ES256", as("practice", "none")},
		{"a reply's typ", "typ must be", func(d *draft) { d.jws["typ"] = "apdugate-reply" }},
		{"no typ", "typ must be", func(d *draft) { delete(d.jws, "typ") }},
		{"no x5c", "needs x5c", func(d *draft) { delete(d.jws, "x5c") }},
		{"another's key", "signature is wrong", func(d *draft) { d.key = "pharmacy" }},
		{"a foreign CA", "does not lead to a trust anchor", as("foreign", "ES256")},
		{"a client as CA", "cannot sign", as("minted", "ES256")},
		{"expired", "expired at", as("expired", "ES256")},
		{"distrusted", "is distrusted", as("stolen", "ES256")},
		{"a server's", "is a server's", as("server", "ES256")},
		{"another client", "pharmacy", as("pharmacy", "ES256")},
		{"another device", "another gateway", func(d *draft) { d.payload["device"] = "gw-02" }},
		{"no device", "with device and replyKey", func(d *draft) { delete(d.payload, "device") }},
		{"no replyKey", "with device and replyKey", func(d *draft) { delete(d.payload, "replyKey") }},
		{"a private replyKey", "public JWK of a P-256", func(d *draft) { d.payload["replyKey"] = p.replyKey.Private }},
		{"a P-384 replyKey", "public JWK of a P-256", func(d *draft) { d.payload["replyKey"] = p.jose.generate("P-384").Public }},
	} {
		d := p.draft(request)
		c.spoil(d)
		p.wantPlain9004(c.what, p.seal(d), c.says)
	}
	wantCommands(t, p.card)

	p.do(p.draft(request), 0) // so each of them was refused for its one flaw
	wantCommands(t, p.card, "00B0820000")
}

func TestJWCryptoGetsSealedRefusalsAndRetries(t *testing.T) {
	p := newSealedPeer(t)
	p.do(p.draft(members{"op": "GetCards", "context": members{"mandantId": "m2", "workplaceId": "w2"}}), 4021)
	p.do(p.draft(members{"op": "NoSuchOperation"}), 4000)
	p.do(p.draft(members{"op": "StartCardSession", "cardHandle": "unknown"}), 4101)

	read := p.draft(p.readingGDO(p.startSession()))
	message := p.seal(read)
	first := p.wantSealed(read, message, 0)
	for range 2 {
		if again := p.wantSealed(read, message, 0); !reflect.DeepEqual(again, first) {
			t.Errorf("a retry got %+v, and the first %+v", again, first)
		}
	}
	p.do(p.draft(members{"id": read.payload["id"], "op": "GetCards"}), 4000)
	wantCommands(t, p.card, "00B0820000")
}

//go:build e2e

package e2e

import (
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"

	"apdugate/build/internal/harness"
	"apdugate/drivers/sim"
)

// savePythonProducer writes the manual's program, and returns the manual's command for it on one line.
func (s *site) savePythonProducer() (command string) {
	page := must(os.ReadFile("../../docs/python.md"))
	program := regexp.MustCompile("(?s)```python\n(.*?)```").FindSubmatch(page)
	call := regexp.MustCompile("(?s)```sh\n(/usr/bin/python3 .*?)\n```").FindSubmatch(page)
	if program == nil || call == nil {
		s.t.Fatal("docs/python.md lacks the program or its command")
	}
	s.write("producer.py", string(program[1]))
	return strings.ReplaceAll(string(call[1]), "\\\n", "")
}

func (s *site) wantProducerToFail(command string, says ...string) {
	s.t.Helper()
	output, err := try(s.t, s.dir, command)
	if err == nil || !harness.Says(output, says...) || strings.Contains(output, "Traceback") {
		s.t.Errorf("got %v, want a failure with %q:\n%s", err, says, output)
	}
}

func TestPythonProducerRunsASealedSession(t *testing.T) {
	const selectRoot, readFile = "00A4040C07D2760001448000", "00B0820000"
	card := must(sim.NewEGK())
	card.Reset()
	gdo := card.Process(t.Context(), []byte{0x00, 0xB0, 0x82, 0x00, 0x00})
	in := install(t, card, append(withSealing, `["w1"]`, "['w1']\nsealed = true")...)
	command := in.savePythonProducer()

	if got, want := in.run(command), fmt.Sprintf("9000\n%x\n", gdo); got != want {
		t.Errorf("it printed %q, want %q", got, want)
	}
	wantCommands(t, in.card, selectRoot, readFile)

	in.wantProducerToFail(strings.Replace(command, readFile, "00B09E0000 "+readFile, 1), "9000 6981", "4284")
	wantCommands(t, in.card, selectRoot, "00B09E0000")

	in.makeForeignCA()
	in.wantProducerToFail(command+" --gateway-ca pki/foreign-ca.pem", "no trusted sealing key", "X509StoreContextError")

	in.makeIdentity(opensslIdentity{file: "gw-02", name: "gw-02"})
	status := in.mqttPeer("practice", "apdugate/gw-01/status").next()
	in.mqttPeer("gw-02", "apdugate/gw-02/request/+").retain("apdugate/gw-02/status", status)
	in.wantProducerToFail(command+" --device gw-02", "no trusted sealing key", "its certificate is for 'gw-01'")

	in.wantProducerToFail(command+" --signer-cert pki/pharmacy.pem --signer-key pki/pharmacy.key", "1027")
	if must(in.dialAs("pharmacy", patience).Cards(t.Context(), gw01))[0].Locked {
		t.Error("a refused scenario left the card locked")
	}
	wantCommands(t, in.card)
}

// falseGateway has gw-01's login, and so can do to a producer what a broker can.
type falseGateway struct {
	*site
	*mqttPeer
	jose *jwcrypto
	key  jwkPair
}

func newFalseGateway(t *testing.T) *falseGateway {
	s := newSite(t)
	s.startBroker()
	g := &falseGateway{site: s, mqttPeer: s.mqttPeer("gw-01", "apdugate/gw-01/request/+"), jose: s.startJWCrypto()}
	g.key = g.jose.generate("P-256")
	return g
}

func (g *falseGateway) offer(signer, alg, typ, device string) string {
	payload := members{"device": device, "bootId": "b", "key": g.key.Public}
	return g.jose.sign(signer, g.jwsHeader(signer, alg, typ), payload.String())
}

func (g *falseGateway) announce(sealingKey string) {
	g.retain("apdugate/gw-01/status", members{"online": true, "sealingKey": sealingKey}.String())
}

func TestPythonProducerRefusesFalseKeys(t *testing.T) {
	g := newFalseGateway(t)
	command := g.savePythonProducer() + " --timeout 5"
	g.makeIdentity(opensslIdentity{file: "expired", name: "gw-01", expired: true})
	g.makeIdentity(opensslIdentity{file: "server", name: "gw-01", extension: forTLSServers})
	g.makeIdentity(opensslIdentity{file: "minted", name: "gw-01", issuer: "pharmacy"})
	const typ = "apdugate-key"
	payload := g.jose.verify(g.offer("gw-01", "ES256", typ, "gw-01")).Payload

	for _, c := range []struct{ says, sealingKey string }{
		{"its certificate is for 'pharmacy'", g.offer("pharmacy", "ES256", typ, "gw-01")},
		{"it is for 'gw-02'", g.offer("gw-01", "ES256", typ, "gw-02")},
		{"has expired", g.offer("expired", "ES256", typ, "gw-01")},
		{"not for a TLS client", g.offer("server", "ES256", typ, "gw-01")},
		{"X509StoreContextError", g.offer("minted", "ES256", typ, "gw-01")},
		{"its typ", g.offer("gw-01", "ES256", "apdugate-reply", "gw-01")},
		{"InvalidJWSSignature", g.offer("gw-01", "HS256", typ, "gw-01")},
		{"InvalidJWSSignature", g.offer("gw-01", "none", typ, "gw-01")},
		{"InvalidJWSSignature", g.jose.sign("pharmacy", g.jwsHeader("gw-01", "ES256", typ), payload)},
	} {
		g.announce(c.sealingKey)
		g.wantProducerToFail(command, "no trusted sealing key", c.says)
	}
	g.retain("apdugate/gw-01/status", `{"online": true}`)
	g.wantProducerToFail(command, "no trusted sealing key", "has no [sealing]")
	if len(g.messages) > 0 {
		t.Error("it sent a request")
	}
}

func TestPythonProducerBelievesOnlyItsOwnReply(t *testing.T) {
	const replies = "apdugate/gw-01/reply/practice"
	g := newFalseGateway(t)
	g.makeIdentity(opensslIdentity{file: "sub-ca", name: "sub-ca", extension: forIssuing})
	g.makeIdentity(opensslIdentity{file: "rsa", name: "gw-01", key: newRSA, issuer: "sub-ca"})
	g.announce(g.offer("rsa", "PS256", "apdugate-key", "gw-01"))
	command := g.savePythonProducer()
	producer := g.launch(command)

	first := g.next()
	payload := g.jose.verify(g.jose.decrypt(g.key.Private, first)).Payload
	request := fromJSON[struct {
		ID       string
		ReplyKey members
	}](t, payload)
	reply := func(digest string) string {
		return members{"id": request.ID, "request": digest, "status": "Error", "code": 4093, "message": "locked"}.String()
	}
	signed := func(signer, typ, digest string) string {
		return g.jose.sign(signer, g.jwsHeader(signer, "ES256", typ), reply(digest))
	}
	digest := hexSHA256(payload)
	g.publish(replies, reply(digest))
	g.publish(replies, members{"id": hexSHA256(first), "status": "Error", "code": 9004}.String())
	for _, inside := range []string{
		reply(digest),
		signed("pharmacy", "apdugate-reply", digest),
		signed("gw-01", "apdugate-key", digest),
		signed("gw-01", "apdugate-reply", hexSHA256("another request")),
	} {
		g.publish(replies, g.jose.encrypt(request.ReplyKey, jweHeader(), inside))
	}

	if g.next() != first {
		t.Error("its retry has other bytes")
	}
	genuine := members{"id": request.ID, "request": digest, "status": "Error", "code": 4008, "message": "no card"}
	inside := g.jose.sign("rsa", g.jwsHeader("rsa", "PS256", "apdugate-reply"), genuine.String())
	g.publish(replies, g.jose.encrypt(request.ReplyKey, jweHeader(), inside))
	if said := producer.await("producer:"); !strings.Contains(said, "4008") {
		t.Errorf("it believed another reply: %s", said)
	}

	g.wantProducerToFail(command+" --timeout 1.5", "no sealed reply to StartCardSession, which may have run")
}

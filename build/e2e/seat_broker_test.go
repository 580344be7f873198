//go:build e2e

package e2e

import (
	"bytes"
	"crypto/rand"
	"encoding/asn1"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"path"
	"strings"
	"sync"
	"syscall"
	"testing"

	mqtt "github.com/eclipse/paho.mqtt.golang"

	"apdugate/agent/api"
	"apdugate/agent/client"
	"apdugate/drivers/sim"
	"apdugate/scenario"
	"apdugate/scenario/devpki"
	"apdugate/scenario/sign"
)

// brokerSeat is an installation in the hands of whoever runs its broker. They have switched
// the ACL off and hold the key of the TLS CA. The signer's key is used only for what a producer sends.
type brokerSeat struct {
	*installation
	// asPractice is the broker's own connection, which speaks under that client's name.
	asPractice *client.Client
	genuine    *sign.Signer
}

func takeBrokerSeat(t *testing.T, card sim.Card) *brokerSeat {
	in := &installation{site: newSite(t), pcscd: startPCSCD(t), card: sim.Record(card)}
	in.pull = insert(t, 0, in.card)
	in.broker = in.startBroker("acl_file", "#acl_file")
	in.startResponder()
	in.gateway = in.startGateway("[trust]", onlySlot(0)+"[trust]")
	in.run("apdugatectl pki client intruder")
	brokers := []string{"mqtts://localhost"}
	own := in.connect(client.Options{Brokers: brokers, Name: "practice", TLS: in.tlsOf("intruder"), Timeout: patience})
	return &brokerSeat{installation: in, asPractice: own, genuine: in.signer()}
}

// openSession returns the id of a new session. It replaces any that "practice" has.
func (b *brokerSeat) openSession(t *testing.T, p sessionProfile) string {
	t.Helper()
	return askGateway(t, b.asPractice, "an opener", p.opener(b.genuine), 0).SessionID
}

func (b *brokerSeat) send(t *testing.T, what string, request api.Request, want scenario.Code) {
	t.Helper()
	askGateway(t, b.asPractice, what, request, want)
}

func TestBrokerCannotCommandACard(t *testing.T) {
	b := takeBrokerSeat(t, newLabelCard())
	t.Run("choose", func(t *testing.T) { forEachProfile(t, b.tryToChoose) })
	t.Run("repeat", func(t *testing.T) { forEachProfile(t, b.tryToRepeat) })
	t.Run("reorder", func(t *testing.T) { forEachProfile(t, b.tryToReorder) })
	t.Run("repeat on another gateway", b.tryAnotherGateway)
	t.Run("repeat after a restart", b.tryAcrossARestart)
	t.Run("control: its own CA is an anchor", func(t *testing.T) {
		b.reconfigure(`["pki/signer-ca.pem"]`, `["pki/broker-ca.pem"]`+"\nocsp = 'off'")
		own := signerFor(must(b.identity("broker-ca").Issue(devpki.Signer("signer", ""))))
		must(0, tryOneCommand(t, b.asPractice, own, "evil"))
		wantRun(t, b.card, "evil")
	})
}

func (b *brokerSeat) tryToChoose(t *testing.T, p sessionProfile) {
	id := b.openSession(t, p)
	good := p.request(b.genuine, id, 1, "good", "tail")
	b.send(t, "a changed command", p.withContent(good, p.content(id, 1, "evil", "tail")), p.badSignature)
	b.send(t, "swapped commands", p.withContent(good, p.content(id, 1, "tail", "good")), p.badSignature)
	b.send(t, "a scenario without its tail", p.withContent(good, p.content(id, 1, "good")), p.badSignature)

	lookalikeCA := lookalikeOf(b.identity("signer-ca"))
	for what, forger := range map[string]struct {
		signer *sign.Signer
		want   scenario.Code
	}{
		"the broker's TLS key":  {signerFor(b.identity("broker"), b.identity("broker-ca")), 1027},
		"a copy of the signer":  {signerFor(must(devpki.SelfSigned(devpki.Signer("signer", "")))), 1027},
		"a copy of the real CA": {signerFor(must(lookalikeCA.Issue(devpki.Signer("signer", ""))), lookalikeCA), 1024},
	} {
		b.send(t, what, p.request(forger.signer, id, 1, "evil"), forger.want)
	}
	unsigned, want := p.withoutSignature(good, p.content(id, 1, "evil"))
	b.send(t, "no signature", unsigned, want)
	if !p.isJWT {
		b.tryAnotherDocument(t, id)
	}
	wantRun(t, b.card)

	b.send(t, "control: the signed content", p.withContent(good, p.content(id, 1, "good", "tail")), 0)
	wantRun(t, b.card, "good", "tail")
}

func (b *brokerSeat) tryAnotherDocument(t *testing.T, sessionID string) {
	encode := base64.StdEncoding.EncodeToString
	good := must(cmsProfile.content(sessionID, 1, "good").MarshalBinary())
	request := api.Request{Op: api.SecureSendAPDU}
	request.Document = encode(must(cmsProfile.content(sessionID, 1, "evil").MarshalBinary()))
	request.Signature = encode(must(b.genuine.DetachedCMS(good)))
	b.send(t, "another document for a detached signature", request, cmsProfile.badSignature)
	request.Signature = encode(must(b.genuine.CMS(good)))
	b.send(t, "a document beside a signature that has its own", request, scenario.CodeMalformed)
}

// withContent keeps a request's signature, and puts other content under it.
func (p sessionProfile) withContent(signed api.Request, content scenario.Scenario) api.Request {
	anyone := signerFor(must(devpki.SelfSigned(devpki.Signer("anyone", ""))))
	if p.isJWT {
		parts := strings.Split(signed.SignedScenario, ".")
		parts[1] = strings.Split(must(anyone.JWT(content)), ".")[1]
		return api.Request{Op: api.SecureSendAPDU, SignedScenario: strings.Join(parts, ".")}
	}
	cms := must(base64.StdEncoding.DecodeString(signed.SignedScenario))
	cms = replaceCMSContent(cms, must(content.MarshalBinary()))
	return api.Request{Op: api.SecureSendAPDU, SignedScenario: base64.StdEncoding.EncodeToString(cms)}
}

func (p sessionProfile) withoutSignature(signed api.Request, content scenario.Scenario) (api.Request, scenario.Code) {
	request := p.withContent(signed, content)
	if !p.isJWT {
		request.SignedScenario = base64.StdEncoding.EncodeToString(must(content.MarshalBinary()))
		return request, scenario.CodeMalformed
	}
	parts := strings.Split(request.SignedScenario, ".")
	header := bytes.Replace(must(base64.RawURLEncoding.DecodeString(parts[0])), []byte("ES256"), []byte("none"), 1)
	request.SignedScenario = base64.RawURLEncoding.EncodeToString(header) + "." + parts[1] + "."
	return request, p.badSignature
}

// replaceCMSContent follows RFC 5652 down to eContent, and mends the lengths on the way back.
func replaceCMSContent(cms, content []byte) []byte {
	const explicit, signedData, encapContentInfo, octetString = 1, 0, 2, 0
	return replaceInDER(cms, content, explicit, signedData, encapContentInfo, explicit, octetString)
}

func replaceInDER(der, value []byte, children ...int) []byte {
	var element asn1.RawValue
	must(asn1.Unmarshal(der, &element))
	if len(children) > 0 {
		var rebuilt []byte
		wanted, deeper := children[0], children[1:]
		for i, rest := 0, element.Bytes; len(rest) > 0; i++ {
			var child asn1.RawValue
			rest = must(asn1.Unmarshal(rest, &child))
			if i == wanted {
				child.FullBytes = replaceInDER(child.FullBytes, value, deeper...)
			}
			rebuilt = append(rebuilt, child.FullBytes...)
		}
		value = rebuilt
	}
	element.FullBytes = nil
	element.Bytes = value
	return must(asn1.Marshal(element))
}

func (b *brokerSeat) tryToRepeat(t *testing.T, p sessionProfile) {
	id := b.openSession(t, p)
	first := p.request(b.genuine, id, 1, "first")
	first.ID = rand.Text()
	b.send(t, "control: the first time", first, 0)
	b.send(t, "the same bytes", first, 0)
	first.ID = ""
	b.send(t, "under a new id", first, p.wrongCounter)
	wantRun(t, b.card, "first")

	later := b.openSession(t, p)
	b.send(t, "in a later session", first, p.wrongSession)
	relabelled := p.withContent(first, p.content(later, 1, "first"))
	b.send(t, "with that session's id put in", relabelled, p.badSignature)
	wantRun(t, b.card)

	var copies sync.WaitGroup
	raced := p.request(b.genuine, later, 1, "raced")
	for range 8 {
		copies.Go(func() { _, _ = b.asPractice.Do(t.Context(), gw01.Device, raced) })
	}
	copies.Wait()
	wantRun(t, b.card, "raced")

	// A signer may use either profile, so one session's counter must not be spent once in each.
	id = b.openSession(t, p)
	b.send(t, "in the other profile", p.other().request(b.genuine, id, 1, "other"), p.other().wrongSession)
	wantRun(t, b.card)
}

func (b *brokerSeat) tryToReorder(t *testing.T, p sessionProfile) {
	id := b.openSession(t, p)
	first := p.request(b.genuine, id, 1, "first")
	second := p.request(b.genuine, id, 2, "second")
	b.send(t, "the second with the first's counter", p.withContent(second, p.content(id, 1, "second")), p.badSignature)
	b.send(t, "the second ahead of the first", second, p.wrongCounter)
	wantRun(t, b.card)

	id = b.openSession(t, p)
	b.send(t, "the first, once its session is over", first, p.wrongSession)
	b.send(t, "control: the first", p.request(b.genuine, id, 1, "first"), 0)
	b.send(t, "the third ahead of the second", p.request(b.genuine, id, 3, "third"), p.wrongCounter)
	wantRun(t, b.card, "first")
}

// startSecondGateway runs gw-02 with the same trust, on a card in the second slot.
func (b *brokerSeat) startSecondGateway(t *testing.T) *sim.Recorder {
	card := sim.Record(newLabelCard())
	insert(t, 1, card)
	b.run("apdugatectl pki device gw-02")
	edits := strings.NewReplacer(
		"gw-01", "gw-02", `"state"`, `"state-2"`, "control.sock", "second.sock", "[trust]", onlySlot(1)+"[trust]")
	b.write("second.toml", edits.Replace(gatewayConfiguration))
	status := b.subscribe("intruder", "apdugate/gw-02/status")
	launch(t, b.dir, "apdugate", "run", "--config", "second.toml")
	status.await(`"online":true`, "cardHandle")
	return card
}

func (b *brokerSeat) tryAnotherGateway(t *testing.T) {
	otherCard := b.startSecondGateway(t)
	forEachProfile(t, func(t *testing.T, p sessionProfile) {
		request := p.request(b.genuine, b.openSession(t, p), 1, "once")
		otherID := must(b.asPractice.Do(t.Context(), "gw-02", p.opener(b.genuine))).SessionID
		_, err := b.asPractice.Do(t.Context(), "gw-02", request)
		wantCode(t, "at the other gateway", err, p.wrongSession)
		wantRun(t, otherCard)

		b.send(t, "control: at its own", request, 0)
		must(b.asPractice.Do(t.Context(), "gw-02", p.request(b.genuine, otherID, 1, "its own")))
		wantRun(t, b.card, "once")
		wantRun(t, otherCard, "its own")
	})
}

// tryAcrossARestart leaves the gateway with no memory of what it has run.
func (b *brokerSeat) tryAcrossARestart(t *testing.T) {
	replies := b.subscribe("intruder", "apdugate/gw-01/reply/practice")
	recorded := map[sessionProfile]api.Request{}
	for _, p := range []sessionProfile{cmsProfile, jwtProfile} {
		request := p.request(b.genuine, b.openSession(t, p), 1, p.name)
		request.ID = "retained-" + p.name
		recorded[p] = request
		b.write("request.json", string(must(json.Marshal(request))))
		b.run("mosquitto_pub --retain -t apdugate/gw-01/request/practice -f request.json" + asUser("intruder"))
		replies.await(request.ID, `"OK"`)
	}
	wantRun(t, b.card, "CMS", cardReset, "JWT")

	status := b.subscribe("intruder", "apdugate/gw-01/status")
	b.gateway.stop(syscall.SIGKILL)
	status.await(`"online":false`)
	b.gateway = b.startGateway("[trust]", onlySlot(0)+"[trust]")
	b.gateway.await("ignored a retained request")
	for p, request := range recorded { // a broker is free to leave the retain flag off
		b.openSession(t, p)
		b.send(t, "after the restart", request, p.wrongSession)
	}
	wantRun(t, b.card)
}

// interceptedDevice is the name under which producers reach the broker's own code in place of gw-01.
// It stands for a broker that edits what it passes on, which Mosquitto cannot be told to do.
var interceptedDevice = client.Target{Device: "intercepted"}

// intercept has answer decide what becomes of each request, one at a time.
func (b *brokerSeat) intercept(t *testing.T, answer func(request api.Request) api.Reply) {
	options := mqtt.NewClientOptions().AddBroker("ssl://localhost:8883").SetTLSConfig(b.tlsOf("intruder"))
	conn := mqtt.NewClient(options.SetClientID(rand.Text()).SetOrderMatters(false))
	awaitToken := func(token mqtt.Token) {
		token.Wait()
		must(0, token.Error())
	}
	awaitToken(conn.Connect())
	t.Cleanup(func() { conn.Disconnect(0) })
	var mu sync.Mutex
	seen := map[string]bool{} // a producer that is kept waiting sends again
	awaitToken(conn.Subscribe(interceptedDevice.Device.Request(api.AnyClient), 1, func(_ mqtt.Client, m mqtt.Message) {
		mu.Lock()
		defer mu.Unlock()
		var request api.Request
		must(0, json.Unmarshal(m.Payload(), &request))
		if seen[request.ID] {
			return
		}
		seen[request.ID] = true
		reply := answer(request)
		reply.ID = request.ID
		conn.Publish(interceptedDevice.Device.Reply(path.Base(m.Topic())), 1, false, must(json.Marshal(reply)))
	}))
}

// pass hands a request to the gateway under the name "practice", whoever sent it.
func (b *brokerSeat) pass(request api.Request) api.Reply {
	request.ID = ""
	reply, _ := b.asPractice.Do(b.t.Context(), gw01.Device, request) // the reply has the code
	return reply
}

// These are the limits that the threat model states. If one of them fails, that page claims too little.
func TestWhatABrokerCanDo(t *testing.T) {
	b := takeBrokerSeat(t, newLabelCard())
	t.Run("splice two producers", func(t *testing.T) { forEachProfile(t, b.splice) })
	t.Run("have a producer repeat itself", func(t *testing.T) { forEachProfile(t, b.denyWhatRan) })
	t.Run("drop a session's tail", func(t *testing.T) { forEachProfile(t, b.dropTheTail) })
	t.Run("deliver what it said had failed", func(t *testing.T) { forEachProfile(t, b.deliverLate) })
	t.Run("end a session and lock the card", func(t *testing.T) { forEachProfile(t, b.replayOpener) })
	t.Run("lead a producer to another card", b.misdirect)
	t.Run("try CANs and attach one", b.attachCAN)
}

func (b *brokerSeat) splice(t *testing.T, p sessionProfile) {
	const firstOpener, firstsScenario1, secondsScenario2 = 1, 3, 5
	var opened api.Reply
	count := 0
	b.intercept(t, func(request api.Request) api.Reply {
		count++
		switch count {
		case firstOpener:
			opened = b.pass(request)
		case firstsScenario1, secondsScenario2:
			return b.pass(request)
		}
		return opened
	})
	b.run("[ -e pki/second.pem ] || apdugatectl pki signer second")
	first := p.open(t, b.dial(), interceptedDevice, b.genuine)
	second := p.open(t, b.dialAs("pharmacy", patience), interceptedDevice, signerFor(b.identity("second")))
	must(first.Run(t.Context(), labelledAll("first's 1")))
	must(second.Run(t.Context(), labelledAll("second's 1")))
	must(second.Finish(t.Context(), labelledAll("second's 2")))
	wantRun(t, b.card, "first's 1", "second's 2") // with no reset between them
}

func (b *brokerSeat) denyWhatRan(t *testing.T, p sessionProfile) {
	denied := false
	b.intercept(t, func(request api.Request) api.Reply {
		reply := b.pass(request)
		if len(must(reply.Results())) == 0 || denied {
			return reply
		}
		denied = true
		return api.Reply{Status: api.Error, Code: p.wrongSession, Message: "no such session", BootID: reply.BootID}
	})
	producer := b.dial()
	_, err := p.open(t, producer, interceptedDevice, b.genuine).Finish(t.Context(), labelledAll("debit"))
	if err == nil || errors.Is(err, client.ErrInDoubt) {
		t.Fatalf("the producer has no reason to think that nothing ran: %v", err)
	}
	must(p.open(t, producer, interceptedDevice, b.genuine).Finish(t.Context(), labelledAll("debit")))
	wantRun(t, b.card, "debit", cardReset, "debit")
}

func (b *brokerSeat) dropTheTail(t *testing.T, p sessionProfile) {
	var last api.Reply
	b.intercept(t, func(request api.Request) api.Reply {
		if len(must(last.Results())) == 0 {
			last = b.pass(request)
		}
		return last
	})
	session := p.open(t, b.dial(), interceptedDevice, b.genuine)
	must(session.Run(t.Context(), labelledAll("begin")))
	if results := must(session.Finish(t.Context(), labelledAll("commit"))); len(results) != 1 {
		t.Errorf("the producer did not get the forged response, but %X", results)
	}
	wantRun(t, b.card, "begin")
}

func (b *brokerSeat) deliverLate(t *testing.T, p sessionProfile) {
	held := make(chan api.Request, 1)
	opened := false
	b.intercept(t, func(request api.Request) api.Reply {
		if !opened {
			opened = true
			return b.pass(request)
		}
		held <- request
		return api.Reply{Status: api.Error, Code: scenario.CodeCardLost, Message: "the card was removed"}
	})
	_, err := p.open(t, b.dial(), interceptedDevice, b.genuine).Finish(t.Context(), labelledAll("given up"))
	wantCode(t, "the producer", err, scenario.CodeCardLost)
	wantRun(t, b.card)
	b.pass(<-held)
	wantRun(t, b.card, "given up")
}

func (b *brokerSeat) replayOpener(t *testing.T, p sessionProfile) {
	opener := p.opener(b.genuine)
	id := askGateway(t, b.asPractice, "the producer's opener", opener, 0).SessionID
	b.send(t, "the opener again", opener, 0)
	b.send(t, "the producer's scenario", p.request(b.genuine, id, 1, "too late"), p.wrongSession)
	askGateway(t, b.dialAs("pharmacy", patience), "another client", opener, scenario.CodeLocked)
	wantRun(t, b.card)
}

func (b *brokerSeat) misdirect(t *testing.T) {
	otherCard := b.startSecondGateway(t)
	b.intercept(t, func(request api.Request) api.Reply {
		reply, _ := b.asPractice.Do(t.Context(), "gw-02", request) // the reply has the code
		return reply
	})
	forEachProfile(t, func(t *testing.T, p sessionProfile) {
		must(p.open(t, b.dial(), interceptedDevice, b.genuine).Finish(t.Context(), labelledAll("astray")))
		wantRun(t, otherCard, "astray")
		wantRun(t, b.card)
	})
}

// attachCAN has a producer who knows no CAN read a card that needs one.
func (b *brokerSeat) attachCAN(t *testing.T) {
	egk := madeUpEGK()
	b.pull()
	b.awaitCards(0)
	insert(t, 0, egk.card().Contactless(sim.DefaultCAN))
	b.awaitCards(1)
	b.send(t, "a wrong guess", api.Request{Op: api.StartCardSession, CAN: "123122"}, scenario.CodePACE)
	var overheard string
	var mu sync.Mutex
	b.intercept(t, func(request api.Request) api.Reply {
		request.CAN = sim.DefaultCAN
		reply := b.pass(request)
		mu.Lock()
		defer mu.Unlock()
		overheard += fmt.Sprintf("%X", must(reply.Results()))
		return reply
	})
	must(cmsProfile.open(t, b.dial(), interceptedDevice, b.genuine).Finish(t.Context(), readGDO))
	mu.Lock()
	defer mu.Unlock()
	if !strings.Contains(overheard, fmt.Sprintf("%X", egk.gdo())) {
		t.Errorf("the broker read %s", overheard)
	}
}

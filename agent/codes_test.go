package agent_test

import (
	"bytes"
	"context"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"math/big"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/crypto/cryptobyte"
	cbasn1 "golang.org/x/crypto/cryptobyte/asn1"
	"golang.org/x/crypto/ocsp"

	"apdugate/agent/api"
	"apdugate/drivers/sim"
	"apdugate/scenario"
	"apdugate/scenario/apdu"
	"apdugate/scenario/devpki"
)

// rawScenario builds scenario 1 of a session around a list that our encoder would refuse.
func rawScenario(id string, list []byte) []byte {
	var b cryptobyte.Builder
	b.AddASN1(cbasn1.SEQUENCE, func(b *cryptobyte.Builder) {
		b.AddASN1Int64(0)
		b.AddASN1OctetString([]byte(id))
		b.AddASN1Int64(1)
		b.AddASN1Int64(1000)
		b.AddASN1(cbasn1.SEQUENCE, func(b *cryptobyte.Builder) {
			b.AddASN1Int64(0)
			b.AddASN1(cbasn1.SEQUENCE, func(b *cryptobyte.Builder) { b.AddBytes(list) })
		})
	})
	return b.BytesOrPanic()
}

// refusal is a request that would run a command in a live session, but for one fault.
type refusal struct {
	*gateway
	id      string
	client  string
	request api.Request
}

func (r *refusal) signBy(ca *devpki.Identity, edit func(*x509.Certificate)) *devpki.Identity {
	template := devpki.Signer("other", r.ocspURL)
	edit(template)
	id := must(ca.Issue(template))
	r.request = signed(signerOf(id), content(r.id, 1, readGDO))
	return id
}

func certificate(edit func(*x509.Certificate)) func(*refusal) {
	return func(r *refusal) { r.signBy(r.ca, edit) }
}

func responderSays(answer func(r *refusal, serial *big.Int) []byte) func(*refusal) {
	return func(r *refusal) {
		body := answer(r, r.signBy(r.ca, func(*x509.Certificate) {}).Cert.SerialNumber)
		r.locked(func() {
			r.ocsp = http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
				if body == nil {
					panic(http.ErrAbortHandler)
				}
				must(w.Write(body))
			})
		})
	}
}

func ocspStatus(template ocsp.Response, key func(*refusal) *devpki.Identity) func(*refusal) {
	return responderSays(func(r *refusal, serial *big.Int) []byte {
		template.SerialNumber, template.ThisUpdate, template.RevokedAt = serial, time.Now(), time.Now()
		return must(ocsp.CreateResponse(r.ca.Cert, r.ca.Cert, template, key(r).Key))
	})
}

func list(elements ...byte) func(*refusal) {
	return func(r *refusal) {
		r.request = carrying(must(r.signer.CMS(rawScenario(r.id, slices.Concat([]byte{0x04, 5}, readGDO, elements)))))
	}
}

func TestRefusalsReachNoCardAndLeaveTheSessionAlone(t *testing.T) {
	ca := func(r *refusal) *devpki.Identity { return r.ca }
	stranger := func(*refusal) *devpki.Identity { return must(devpki.SelfSigned(devpki.CA("stranger"))) }
	wrongHash := pkix.Extension{Id: asn1.ObjectIdentifier{1, 3, 36, 8, 3, 13}, Value: []byte("\x30\x0c\x30\x07\x06\x05\x2b\x0e\x03\x02\x1a\x04\x01\x00")}
	for _, c := range []struct {
		name  string
		spoil func(*refusal)
		want  scenario.Code
		says  string
	}{
		{"no scenario", func(r *refusal) { r.request.SignedScenario = "" }, 4000, "signedScenario"},
		{"unknown op", func(r *refusal) { r.request.Op = "EjectCard" }, 4000, "EjectCard"},
		{"not signed", func(r *refusal) { r.request = carrying(rawScenario(r.id, nil)) }, 4000, "has to be signed"},
		{"malformed before not admitted", func(r *refusal) { r.client, r.request.SignedScenario = "stranger", "AAAA" }, 4000, "neither"},
		{"too large", func(r *refusal) { r.request.Document = strings.Repeat("A", 3<<20) }, 4000, "limit of 1 MiB"},
		{"too many commands", list(bytes.Repeat([]byte{4, 4, 0, 0, 0, 0}, 4096)...), 4000, "limit is 4096"},
		{"unknown client", func(r *refusal) { r.client = "stranger" }, 4021, "not admitted"},
		{"another's mandant", func(r *refusal) { r.request.Context.Mandant = "m2" }, 4021, "not admitted"},
		{"another's workplace", func(r *refusal) { r.request.Context.Workplace = "ward" }, 4021, "not admitted"},
		{"context left open", func(r *refusal) { r.client = "clinic" }, 4021, "must give"},
		{"out of reach", func(r *refusal) {
			r.request.CardHandle = r.call("practice", api.Request{Op: api.GetCards}, 0).Cards[0].Handle
			r.client, r.request.Context.Workplace = "clinic", "lab"
		}, 4015, "reach"},
		{"no card in reach", func(r *refusal) { r.client, r.request.Context.Workplace = "clinic", "lab" }, 4008, "no card"},
		{"unknown handle", func(r *refusal) { r.request.CardHandle = "x" }, 4101, "handle"},
		{"two cards and no handle", func(r *refusal) {
			r.back.Insert(must(sim.NewEGK()))
			r.event(api.CardInserted)
			r.event(api.CardInserted)
		}, 4000, "2 cards"},
		{"no certificate", func(r *refusal) {
			id := must(r.ca.Issue(devpki.Signer("other", r.ocspURL)))
			cms := must(signerOf(id).CMS(rawScenario(r.id, nil)))
			cms[bytes.LastIndex(cms, id.Cert.SerialNumber.Bytes())+5] ^= 1
			r.request = carrying(cms)
		}, 4206, "certificate"},
		{"unknown CA", func(r *refusal) { r.signBy(stranger(r), func(*x509.Certificate) {}) }, 1027, "stranger"},
		{"forged certificate", func(r *refusal) {
			impostor := devpki.CA("ca")
			impostor.SubjectKeyId = r.ca.Cert.SubjectKeyId
			r.signBy(must(devpki.SelfSigned(impostor)), func(*x509.Certificate) {})
		}, 1024, "signature"},
		{"distrusted", func(r *refusal) {
			must(0, r.agent.Reload(r.configure("[trust]", "[trust]\ndistrust = ['ca.pem']")))
		}, 1036, "distrusted"},
		{"expired", certificate(func(c *x509.Certificate) { c.NotAfter = time.Now().Add(-time.Minute) }), 1021, "expired"},
		{"key usage", certificate(func(c *x509.Certificate) { c.KeyUsage = x509.KeyUsageKeyAgreement }), 1016, "key usage"},
		{"policy", func(r *refusal) { must(0, r.agent.Reload(r.configure("[trust]", "[trust]\npolicies = ['1.2.3']"))) }, 1018, "1.2.3"},
		{"role", func(r *refusal) { must(0, r.agent.Reload(r.configure("[trust]", "[trust]\nroles = ['1.2.3']"))) }, 4700, "1.2.3"},
		{"revoked", ocspStatus(ocsp.Response{Status: ocsp.Revoked}, ca), 1047, "revoked"},
		{"unknown to OCSP", ocspStatus(ocsp.Response{Status: ocsp.Unknown}, ca), 1044, "does not know"},
		{"OCSP signature", ocspStatus(ocsp.Response{}, stranger), 1031, "does not match"},
		{"certHash", ocspStatus(ocsp.Response{ExtraExtensions: []pkix.Extension{wrongHash}}, ca), 1041, "another certificate"},
		{"OCSP unreachable", responderSays(func(*refusal, *big.Int) []byte { return nil }), 1032, "unreachable"},
		{"OCSP unusable", responderSays(func(*refusal, *big.Int) []byte { return ocsp.TryLaterErrorResponse }), 1029, "try later"},
		{"changed command", func(r *refusal) {
			r.request = carrying(bytes.Replace(must(r.signer.CMS(must(content(r.id, 1, readGDO).MarshalBinary()))), readGDO, readMissing, 1))
		}, 4115, "not what was signed"},
		{"another client", func(r *refusal) { r.client, r.request.Context.Workplace = "clinic", "ward" }, 4093, "locked"},
		{"another user", func(r *refusal) { r.request.Context.User = "u2" }, 4093, "locked"},
		{"unknown element after a command", list(0x05, 0), 4285, "element 2"},
		{"short command after a good one", list(0x04, 1, 0), 4286, "command 2"},
		{"wrong counter", func(r *refusal) { r.request = signed(r.signer, content(r.id, 2, readGDO)) }, 4286, "is 2, expected 1"},
		{"wrong session", func(r *refusal) { r.request = signed(r.signer, content("other", 1, readGDO)) }, 4286, "session id"},
		{"opener with a command", func(r *refusal) { r.request = signed(r.signer, content(r.id, 0, readGDO)) }, 4286, "must be empty"},
		{"JWT in a DER session", func(r *refusal) { r.request = r.jwt(content(r.id, 1, readGDO)) }, 4288, "session id"},
		{"Stop in a DER session", func(r *refusal) { r.request = api.Request{Op: api.StopCardSession, SessionID: r.id} }, 4288, "session id"},
	} {
		t.Run(c.name, func(t *testing.T) {
			g := start(t)
			opened := g.call("practice", signed(g.signer, content("", 0)), 0)
			good := signed(g.signer, content(opened.SessionID, 1, readGDO))
			g.wantCardLog(nil)

			r := &refusal{gateway: g, id: opened.SessionID, client: "practice", request: good}
			c.spoil(r)
			if reply := g.call(r.client, r.request, c.want); !strings.Contains(reply.Message, c.says) || reply.SessionID != "" || reply.ResultList != nil {
				t.Errorf("got %+v, want it to say %q", reply, c.says)
			}
			g.wantCardLog()

			must(0, g.agent.Reload(g.configure()))
			good.CardHandle = opened.CardHandle
			g.call("practice", good, 0)
			g.wantCardLog(readGDO)
		})
	}
}

func TestCardTypes(t *testing.T) {
	answersTo := func(aid string) sim.Card {
		return sim.Func(func(_ context.Context, command []byte) []byte {
			if string(must(apdu.Parse(command)).Data) == aid {
				return apdu.NewResponse(append([]byte{0x62, byte(len(aid) + 2), 0x84, byte(len(aid))}, aid...), apdu.OK)
			}
			return apdu.NewResponse(nil, 0x6A82)
		})
	}
	for _, c := range []struct {
		aid, cardType, admitted string
		want                    scenario.Code
	}{
		{"\xD2\x76\x00\x01\x46\x01", "HBA", `"eGK"`, 4209},
		{"\xD2\x76\x00\x01\x46\x06", "SMC-B", `"eGK", "SMC-B"`, 0},
		{"other", "UNKNOWN", `"eGK", "HBA", "SMC-B"`, 4209},
		{"other", "UNKNOWN", `"any"`, 0},
	} {
		g := start(t, "[cards]", "[cards]\ntypes = ["+c.admitted+"]")
		g.event(api.CardInserted)
		g.card = sim.Record(answersTo(c.aid))
		g.front.Insert(g.card)
		if got := g.event(api.CardInserted).Parameters.CardType; got != c.cardType {
			t.Errorf("the type is %s, want %s", got, c.cardType)
		}
		g.card.Take()
		if g.call("practice", signed(g.signer, content("", 0)), c.want); c.want != 0 {
			g.wantCardLog()
		}
	}
}

func TestUnexpectedStatusWordStopsTheScenarioOnly(t *testing.T) {
	g := start(t)
	id := g.open()
	reply := g.call("practice", signed(g.signer, content(id, 1, scenario.Expect{0x9000, 0x6281}, readGDO, readMissing, readGDO)), 4284)
	if reply.Message != "command 2 answered 6A82, expected 9000 or 6281" || !slices.Equal(statusWords(reply), []apdu.Status{0x9000, 0x6A82}) {
		t.Errorf("got %+v", reply)
	}
	g.wantCardLog(readGDO, readMissing)

	// The expected words start anew with each scenario.
	g.call("practice", signed(g.signer, content(id, 2, scenario.Expect{0x6A82}, readMissing)), 0)
	g.call("practice", carrying(must(g.signer.CMS(bytes.Replace(rawScenario(id, append([]byte{4, 5}, readMissing...)), []byte{2, 1, 1}, []byte{2, 1, 3}, 1)))), 4284)
}

func TestLateCall(t *testing.T) {
	g := start(t)
	opened := g.call("practice", signed(g.signer, scenario.Scenario{TimeSpan: time.Millisecond}), 0)
	wantEvent := func(value bool) {
		event := g.event(api.ScenarioTimeout)
		if p := event.Parameters; *p.Value != value || p.CardHandle != opened.CardHandle || p.CardType != "eGK" || event.Type != "Op" || event.Severity != "Info" {
			t.Errorf("got %+v", event)
		}
	}
	wantEvent(true)
	g.wantCardLog(nil, nil)
	late := signed(g.signer, content(opened.SessionID, 1, readGDO))
	g.call("practice", late, 4287)
	wantEvent(false)
	g.call("practice", late, 4286)
	g.wantCardLog()
}

func TestCardFailuresEndTheSession(t *testing.T) {
	for _, c := range []struct {
		name    string
		card    func(*gateway) []byte
		want    scenario.Code
		ran     int
		inDoubt bool
		after   scenario.Code
	}{
		{"pulled", func(g *gateway) []byte { g.front.Remove(); return nil }, 4044, 1, true, 4008},
		{"no status word", func(*gateway) []byte { return []byte{0x90} }, 4044, 1, true, 4286},
		{"mute", func(*gateway) []byte { return nil }, 4094, 1, true, 4286},
		{"too talkative", func(*gateway) []byte { return apdu.NewResponse(make([]byte, 65536), apdu.OK) }, 9002, 16, false, 4286},
	} {
		t.Run(c.name, func(t *testing.T) {
			g := start(t, `"10s"`, map[bool]string{true: `"300ms"`, false: `"10s"`}[c.want == 4094])
			g.locked(func() { g.special = func(context.Context, []byte) []byte { return c.card(g) } })
			id := g.open()
			elements := append([]scenario.Element{readGDO}, slices.Repeat([]scenario.Element{specialCommand}, 20)...)
			reply := g.call("practice", signed(g.signer, content(id, 1, elements...)), c.want)
			if len(statusWords(reply)) != c.ran || reply.InDoubt != c.inDoubt || len(g.card.TakeCommands()) != c.ran+1 {
				t.Errorf("got %d responses, inDoubt %t", len(statusWords(reply)), reply.InDoubt)
			}
			g.call("practice", signed(g.signer, content(id, 2, readGDO)), c.after)
			g.wantCardLog()
		})
	}
}

// startForBlocking takes the card's timeout out of play, since [gateway.block] lasts for as long as the test takes.
func startForBlocking(t *testing.T) *gateway { return start(t, `"10s"`, `"10m"`) }

// block has the card hold the special command until the returned function is called.
func (g *gateway) block() (arrived <-chan struct{}, release func()) {
	reached, released := make(chan struct{}), make(chan struct{})
	g.locked(func() {
		g.special = func(context.Context, []byte) []byte {
			close(reached) // panics if the command runs twice
			<-released
			return apdu.NewResponse([]byte("once"), apdu.OK)
		}
	})
	return reached, func() { close(released) }
}

func TestBusy(t *testing.T) {
	g := startForBlocking(t)
	id := g.open()
	arrived, release := g.block()
	bare := func(counter int, command scenario.Command) []byte {
		return must(g.signer.CMS(must(content(id, counter, command).MarshalBinary())))
	}
	g.publish("practice", bare(1, specialCommand))
	<-arrived
	for counter := 2; counter <= 34; counter++ {
		g.publish("practice", bare(counter, readGDO))
	}
	if reply := g.reply("practice", 9001); !strings.Contains(reply.Message, "limit of 32") {
		t.Errorf("got %q", reply.Message)
	}
	release()
	for range 33 {
		g.reply("practice", 0)
	}
	g.wantCardLog(append([][]byte{specialCommand}, slices.Repeat([][]byte{readGDO}, 32)...)...)
}

func TestLargeRequestsWaitWithinALimit(t *testing.T) {
	g := startForBlocking(t)
	id := g.open()
	arrived, release := g.block()
	g.publish("practice", must(g.signer.CMS(must(content(id, 1, specialCommand).MarshalBinary()))))
	<-arrived
	for counter := 2; counter <= 6; counter++ {
		g.publish("practice", must(g.signer.CMS(must(content(id, counter, scenario.Log{Message: strings.Repeat("x", 1e6)}).MarshalBinary()))))
	}
	if reply := g.reply("practice", 9001); !strings.Contains(reply.Message, "limit of 4 MiB") {
		t.Errorf("got %q", reply.Message)
	}
	release()
	for range 5 {
		g.reply("practice", 0)
	}
	g.call("practice", signed(g.signer, content(id, 6, scenario.Log{Message: strings.Repeat("x", 5e5)})), 0)
}

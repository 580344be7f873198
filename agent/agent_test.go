package agent_test

import (
	"bytes"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"apdugate/agent/api"
	"apdugate/drivers/sim"
	"apdugate/scenario"
	"apdugate/scenario/devpki"
)

func TestMessagesOnTheWire(t *testing.T) {
	g := start(t)
	bootID := g.awaitStatus(func(api.Status) bool { return true }).BootID
	handle := g.event(api.CardInserted).Parameters.CardHandle
	exchange := func(request, want string) {
		t.Helper()
		g.publish("practice", []byte(request))
		got := strings.NewReplacer(bootID, "BOOT", handle, "HANDLE").Replace(string(g.next(g.device.Reply("practice"))))
		if id := decode[api.Reply]([]byte(got)).SessionID; id != "" {
			got = strings.ReplaceAll(got, id, "SESSION")
		}
		if got != want {
			t.Errorf("got  %s\nwant %s", got, want)
		}
	}
	exchange("\uFEFF {\"id\": \"r1\", \"op\": \"GetCards\", \"unknown\": [1]}\r\n", `{"id":"r1","status":"OK","cards":[`+
		`{"cardHandle":"HANDLE","cardType":"eGK","reader":"front","atr":"3b909681b1fe451f0391","locked":false}],"bootId":"BOOT"}`)
	exchange(fmt.Sprintf(`{"id":"r2","op":"SecureSendAPDU","context":{"mandantId":"m1","workplaceId":"w1","userId":"u1"},"cardHandle":%q,"signedScenario":%q}`,
		handle, signed(g.signer, content("", 0)).SignedScenario),
		`{"id":"r2","status":"OK","sessionId":"SESSION","cardHandle":"HANDLE","resultList":"MAA=","bootId":"BOOT"}`)
	exchange(`{"id":"r3","op":"GetCards","context":"m1"}`, `{"id":"r3","status":"Error","code":4000,"message":"context must not be a JSON string","bootId":"BOOT"}`)
	exchange(`{"id":"r4","op":`, `{"id":"r4","status":"Error","code":4000,"message":"the request is not valid JSON","bootId":"BOOT"}`)
	g.front.Remove()
	g.event(api.CardRemoved)
	exchange(`{"id":"r5","op":"GetCards"}`, `{"id":"r5","status":"OK","cards":[],"bootId":"BOOT"}`)
}

func TestFormsOfASignedScenario(t *testing.T) {
	g := start(t)
	id, encode := g.open(), base64.StdEncoding.EncodeToString
	armour := func(der []byte) []byte { return pem.EncodeToMemory(&pem.Block{Type: "CMS", Bytes: der}) }
	for i, form := range []func(content, cms []byte) api.Request{
		func(content, _ []byte) api.Request {
			return api.Request{Op: api.SecureSendAPDU, Document: encode(content), Signature: encode(must(g.signer.DetachedCMS(content)))}
		},
		func(_, cms []byte) api.Request {
			return api.Request{Op: api.SecureSendAPDU, SignedScenario: string(armour(cms))}
		},
		func(_, cms []byte) api.Request { return carrying(armour(cms)) },
	} {
		der := must(content(id, i+1, readGDO).MarshalBinary())
		g.call("practice", form(der, must(g.signer.CMS(der))), 0)
		g.wantCardLog(readGDO)
	}
	for i, form := range []func([]byte) []byte{bytes.Clone, armour} {
		payload := form(must(g.signer.CMS(must(content(id, i+4, readGDO).MarshalBinary()))))
		sum := sha256.Sum256(payload)
		g.publish("practice", payload)
		if reply := g.reply("practice", 0); reply.ID != hex.EncodeToString(sum[:]) {
			t.Errorf("a bare payload's reply has the id %q", reply.ID)
		}
		g.publish("practice", payload)
		g.reply("practice", 4286) // only the counter guards a bare payload
		g.wantCardLog(readGDO)
	}
}

func TestRepeatedRequestRunsOnce(t *testing.T) {
	g := startForBlocking(t)
	request := signed(g.signer, content(g.open(), 1, specialCommand))
	request.ID = "again"
	payload := must(json.Marshal(request))
	arrived, release := g.block()
	g.publish("practice", payload)
	<-arrived
	g.publish("practice", payload)
	g.publish("practice", append(payload, ' '))
	g.reply("practice", 4000)
	release()
	first := g.next(g.device.Reply("practice"))
	g.publish("practice", payload)
	for range 2 {
		if again := g.next(g.device.Reply("practice")); !bytes.Equal(again, first) || decode[api.Reply](again).Status != api.OK {
			t.Errorf("got %s after %s", again, first)
		}
	}
	g.publish("clinic", payload) // ids are per client
	g.reply("clinic", 4021)
	g.wantCardLog(specialCommand)
}

func TestStatusAndEvents(t *testing.T) {
	g := start(t, "[trust]", "[trust]\nocsp = 'off'")
	status := g.awaitStatus(func(api.Status) bool { return true })
	if !status.Online || status.Version != "1.2.3" || len(status.Readers) != 2 || status.Readers[0].Card != nil ||
		status.Readers[1].Card.Type != "eGK" || status.Readers[1].Card.ATR != "" || !strings.Contains(fmt.Sprint(status.Warnings), "OCSP is off") {
		t.Errorf("got %+v", status)
	}
	g.open()
	g.awaitStatus(func(s api.Status) bool { return s.Readers[1].Card.Locked })

	g.front.Insert(must(sim.NewEGK()))
	first, removed, second := g.event(api.CardInserted), g.event(api.CardRemoved), g.event(api.CardInserted)
	if removed.Parameters != first.Parameters || second.Parameters.CardHandle == first.Parameters.CardHandle ||
		second.Seq != removed.Seq+1 || second.BootID != status.BootID || second.Time.IsZero() {
		t.Errorf("got %+v, %+v, %+v", first, removed, second)
	}
	g.event(api.ReaderConnected)
	g.stop()
	g.awaitStatus(func(s api.Status) bool { return !s.Online })
}

func TestRestartEndsTheSession(t *testing.T) {
	g := start(t)
	id := g.open()
	g.stop()
	g.wantCardLog(nil)
	g.run()
	g.call("practice", signed(g.signer, content(id, 1, readGDO)), 4286)
	g.wantCardLog()
}

func TestCardDataStaysOutOfLogsEventsAndStatus(t *testing.T) {
	g := start(t)
	verify := scenario.Command{0x00, 0x20, 0x00, 0x01, 0x08, 0x26, 0x73, 0x91, 0x46, 0xFF, 0xFF, 0xFF, 0xFF}
	reply := g.call("practice", signed(g.signer, content(g.open(), 1, scenario.Log{Message: "private remark"}, readGDO, verify)), 4284)
	g.front.Remove()
	g.event(api.CardRemoved)
	g.stop()
	serial := must(reply.Results())[0].Data()[2:]
	g.mu.Lock()
	defer g.mu.Unlock()
	public := strings.ToLower(strings.ReplaceAll(g.public.String(), " ", ""))
	if !strings.Contains(public, "code=4284") || !strings.Contains(public, "card/removed") {
		t.Fatalf("the log or the events are missing from %s", public)
	}
	secrets := []string{"3b909681", "answered", "private remark", base64.StdEncoding.EncodeToString(reply.ResultList)}
	for _, data := range [][]byte{serial, verify[5:9]} { // in each form that a logger or JSON would give them
		secrets = append(secrets, hex.EncodeToString(data), string(data), strings.Trim(strconv.Quote(string(data)), `"`), strings.Trim(fmt.Sprintf("%d", data), "[]"))
	}
	for _, secret := range secrets {
		if strings.Contains(public, strings.ToLower(strings.ReplaceAll(secret, " ", ""))) {
			t.Errorf("%q leaked", secret)
		}
	}
}

func TestReload(t *testing.T) {
	g := start(t)
	id := g.open()
	newCA := must(devpki.SelfSigned(devpki.CA("new")))
	newSigner := signerOf(must(newCA.Issue(devpki.Signer("new signer", ""))))
	must(0, os.WriteFile(filepath.Join(g.dir, "new.pem"), newCA.CertPEM()[:100], 0o600))
	edits := []string{`anchors = ["ca.pem"]`, "anchors = ['new.pem']\nocsp = 'off'", `"clinic"`, `"hospital"`}

	if err := g.agent.Reload(g.configure(edits...)); err == nil || !strings.Contains(err.Error(), "new.pem") {
		t.Fatalf("got %v", err)
	}
	g.call("practice", signed(g.signer, content(id, 1, readGDO)), 0)
	g.call("hospital", api.Request{Op: api.GetCards, Context: api.Context{Workplace: "ward"}}, 4021)

	must(0, os.WriteFile(filepath.Join(g.dir, "new.pem"), newCA.CertPEM(), 0o600))
	must(0, g.agent.Reload(g.configure(edits...)))
	g.call("practice", signed(g.signer, content(id, 2, readGDO)), 1027)
	g.call("practice", signed(newSigner, content(id, 2, readGDO)), 0)
	for workplace, want := range map[string]int{"ward": 1, "lab": 0} {
		if cards := g.call("hospital", api.Request{Op: api.GetCards, Context: api.Context{Workplace: workplace}}, 0).Cards; len(cards) != want {
			t.Errorf("%s reaches %v", workplace, cards)
		}
	}
	g.wantCardLog(readGDO, readGDO)
}

package agent_test

import (
	"net/http"
	"slices"
	"testing"
	"time"

	"apdugate/agent/api"
	"apdugate/scenario"
	"apdugate/scenario/devpki"
)

var startInWard = api.Request{Op: api.StartCardSession, Context: api.Context{Workplace: "ward"}}

func TestJWTSession(t *testing.T) {
	g := start(t)
	id := g.call("clinic", startInWard, 0).SessionID
	g.wantCardLog(nil)
	first := g.jwt(content(id, 0, readGDO))

	g.call("practice", first, 4288) // only who opened it may use it
	g.call("practice", api.Request{Op: api.StopCardSession, SessionID: id}, 4288)
	g.call("practice", api.Request{Op: api.StartCardSession}, 4093)
	g.call("practice", signed(g.signer, content("", 0)), 4093)
	g.call("stranger", first, 4021)
	der := signed(g.signer, content(id, 1, readGDO))
	der.Context = startInWard.Context
	g.call("clinic", der, 4286) // a session stays in its profile
	for _, spoilt := range []api.Request{first, g.jwt(content("unknown", 0))} {
		token := spoilt.SignedScenario
		spoilt.SignedScenario = token[:len(token)-86] + g.jwt(content(id, 9)).SignedScenario[len(g.jwt(content(id, 9)).SignedScenario)-86:]
		g.call("clinic", spoilt, 4701)
	}
	g.wantCardLog()

	reply := g.call("clinic", first, 0) // with no context, although the clinic has three workplaces
	if !slices.Equal(reply.Responses, []string{"5a0a802760000000000000019000"}) || *reply.TimeSpan != 32767 || reply.ResultList != nil {
		t.Errorf("got %+v", reply)
	}
	g.call("clinic", g.jwt(content(id, 1, readMissing, readGDO)), 4284)
	g.publish("clinic", []byte(g.jwt(scenario.Scenario{SessionID: []byte(id), Counter: 2}).SignedScenario))
	if reply = g.reply("clinic", 0); reply.Responses == nil || *reply.TimeSpan != 0 {
		t.Errorf("got %+v", reply)
	}
	g.call("clinic", api.Request{Op: api.StopCardSession, SessionID: id}, 4288)
	g.wantCardLog(readGDO, readMissing, nil)
}

func TestJWTSessionEnds(t *testing.T) {
	for name, end := range map[string]func(g *gateway, id string){
		"stopped":       func(g *gateway, id string) { g.call("clinic", api.Request{Op: api.StopCardSession, SessionID: id}, 0) },
		"wrong counter": func(g *gateway, id string) { g.call("clinic", g.jwt(content(id, 1, readGDO)), 4285) },
		"timed out": func(g *gateway, id string) {
			g.call("clinic", g.jwt(scenario.Scenario{SessionID: []byte(id), TimeSpan: time.Millisecond}), 0)
			if p := g.event(api.SessionTimeout).Parameters; p.SessionID != id || p.Timer != "PoPP" || p.CardType != "eGK" {
				g.t.Errorf("got %+v", p)
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			g := start(t)
			id := g.call("clinic", startInWard, 0).SessionID
			end(g, id)
			g.call("clinic", g.jwt(content(id, 0, readGDO)), 4288)
			g.wantCardLog(nil, nil)
			g.open()
		})
	}
}

func TestJWTSessionFollowsReloadedAccess(t *testing.T) {
	g := start(t)
	id := g.call("clinic", startInWard, 0).SessionID
	must(0, g.agent.Reload(g.configure("fr*t", "back")))
	g.call("clinic", g.jwt(content(id, 0, readGDO)), 4015)
	g.wantCardLog(nil)
}

func TestStapleSparesTheResponder(t *testing.T) {
	g := start(t)
	g.locked(func() { g.ocsp = http.NotFoundHandler() })
	signer := must(g.ca.Issue(devpki.Signer("stapling", g.ocspURL)))
	id := g.call("clinic", startInWard, 0).SessionID
	g.signer = signerOf(signer)
	g.call("clinic", g.jwt(content(id, 0, readGDO)), 1032)
	g.signer = g.signer.WithStaple(must((&devpki.Responder{CA: g.ca}).Answer(signer.Cert.SerialNumber)))
	g.call("clinic", g.jwt(content(id, 0, readGDO)), 0)
	g.wantCardLog(nil, readGDO)
}

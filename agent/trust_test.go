package agent_test

import (
	"math/big"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"apdugate/agent/api"
	"apdugate/scenario"
	"apdugate/scenario/devpki"
)

// wantTrustWarning waits for a status with or without a warning.
func (g *gateway) wantTrustWarning(part string, present bool) {
	g.t.Helper()
	g.awaitStatus(func(s api.Status) bool {
		return s.Online && strings.Contains(strings.Join(s.Warnings, "\n"), part) == present
	})
	g.locked(func() {
		for line := range strings.Lines(g.public.String()) {
			if strings.Contains(line, "level=WARN") && strings.Contains(line, part) {
				return
			}
		}
		g.t.Errorf("the log does not say %q", part)
	})
}

func (g *gateway) sendStapledJWT(id *devpki.Identity, staple []byte, want scenario.Code) {
	g.t.Helper()
	session := g.call("practice", api.Request{Op: api.StartCardSession}, 0).SessionID
	last := scenario.Scenario{SessionID: []byte(session), Elements: scenario.Scenario7816{readGDO}}
	token := must(signerOf(id).WithStaple(staple).JWT(last))
	g.card.Take()
	g.call("practice", api.Request{Op: api.SecureSendAPDU, SignedScenario: token}, want)
	if ran := len(g.card.TakeCommands()) > 0; ran != (want == 0) {
		g.t.Errorf("with code %d, a command reached the card: %t", want, ran)
	}
	if want != 0 {
		g.call("practice", api.Request{Op: api.StopCardSession, SessionID: session}, 0)
	}
}

func TestDistrustedAnchorIsInTheStatus(t *testing.T) {
	g := start(t)
	id := must(g.ca.Issue(devpki.Signer("signer", g.ocspURL)))
	g.sendStapledJWT(id, nil, 0)
	must(0, g.agent.Reload(g.configure("[trust]", "[trust]\ndistrust = ['ca.pem']")))
	g.wantTrustWarning("every trust anchor is distrusted", true)
	g.sendStapledJWT(id, nil, 1036)

	err := g.agent.Reload(g.configure("[trust]", "[trust]\ndistrust = ['config.toml']"))
	if err == nil || !strings.Contains(err.Error(), "trust.distrust") {
		t.Errorf("got %v", err)
	}
	g.sendStapledJWT(id, nil, 1036)
}

func TestTroubleWithTheRevocationFileIsInTheStatus(t *testing.T) {
	g := start(t)
	g.locked(func() { g.ocsp = http.NotFoundHandler() })
	path := filepath.Join(g.dir, "revocations-1.json")
	id := must(g.ca.Issue(devpki.Signer("signer", g.ocspURL)))
	responder := &devpki.Responder{CA: g.ca}
	good := must(responder.Answer(id.Cert.SerialNumber))
	responder.Lookup = func(*big.Int) (devpki.Standing, error) {
		return devpki.Standing{Issued: true, RevokedAt: time.Now()}, nil
	}

	must(0, os.MkdirAll(filepath.Join(path, "in the way"), 0o700))
	g.sendStapledJWT(id, must(responder.Answer(id.Cert.SerialNumber)), 1047)
	g.wantTrustWarning("would not outlast a restart", true)
	must(0, os.RemoveAll(path))
	must(0, g.agent.Reload(g.configure()))
	g.wantTrustWarning("would not outlast a restart", false)

	g.stop()
	g.run()
	g.sendStapledJWT(id, good, 1047)

	g.stop()
	must(0, os.Truncate(path, 50))
	g.run()
	g.wantTrustWarning("cannot be read", true)
	g.sendStapledJWT(id, good, 1032)
	must(0, os.Remove(path))
	must(0, g.agent.Reload(g.configure()))
	g.wantTrustWarning("cannot be read", false)
	g.sendStapledJWT(id, good, 0)
}

package request

import (
	"bytes"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"log/slog"
	"testing"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/internal/access"
	"apdugate/agent/internal/link"
	"apdugate/agent/internal/news/newstest"
	"apdugate/agent/internal/session"
	"apdugate/scenario"
	"apdugate/scenario/devpki"
	"apdugate/scenario/sign"
	"apdugate/scenario/trust"
)

const device api.Device = "gw"

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// rig is a path alone. The test plays the engine and the broker.
type rig struct {
	newstest.Recorder
	t      *testing.T
	path   *Path
	signer *sign.Signer
	log    bytes.Buffer

	rules     access.Rules
	calls     []*session.Call
	abandoned []string
}

func newRig(t *testing.T) *rig {
	ca := must(devpki.SelfSigned(devpki.CA("ca")))
	id := must(ca.Issue(devpki.Signer("signer", "")))
	signers := must(trust.New(trust.Config{Anchors: []*x509.Certificate{ca.Cert}, OCSP: trust.OCSPOff}))
	t.Cleanup(signers.Close)
	r := &rig{t: t, signer: must(sign.New(id.Chain(), id.Key))}
	r.rules = access.Rules{{Client: "practice", Mandant: "m", Workplaces: []string{"w"}, Readers: []string{"front"}}}
	r.path = New(Parts{
		Device: device, BootID: "boot", Settings: r, Signers: signers, Engine: r, Readers: r, Outbox: r, News: r,
		Log: slog.New(slog.NewTextHandler(&r.log, nil)),
	})
	return r
}

func (r *rig) Access() access.Rules      { return r.rules }
func (r *rig) FaultOf(string) string     { return "" }
func (r *rig) Submit(call *session.Call) { r.calls = append(r.calls, call) }

func (r *rig) Cards() []session.CardView {
	return []session.CardView{{Handle: "near", Reader: "front"}, {Handle: "far", Reader: "back"}}
}

func (r *rig) Abandon(sessionID string, done func()) {
	r.abandoned = append(r.abandoned, sessionID)
	done()
}

func (r *rig) signed(id string, commands ...scenario.Element) []byte {
	content := scenario.Scenario{SessionID: []byte("named"), Counter: 1, TimeSpan: time.Second, Elements: commands}
	cms := must(r.signer.CMS(must(content.MarshalBinary())))
	return must(json.Marshal(api.Request{ID: id, Op: api.SecureSendAPDU, SignedScenario: base64.StdEncoding.EncodeToString(cms)}))
}

func (r *rig) send(client string, payload []byte) {
	r.path.Receive(link.Message{Topic: device.Request(client), Payload: payload})
}

// reply takes the one reply that waits, as the broker would.
func (r *rig) reply() (reply api.Reply) {
	r.t.Helper()
	messages := r.TakeMessages()
	if len(messages) != 1 {
		r.t.Fatalf("got %d replies", len(messages))
	}
	if acknowledged := messages[0].Acknowledged; acknowledged != nil {
		acknowledged(0)
	}
	must(0, json.Unmarshal(messages[0].Payload, &reply))
	return reply
}

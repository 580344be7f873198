package request

import (
	"bytes"
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/config"
	"apdugate/agent/internal/link"
	"apdugate/agent/internal/repeats"
	"apdugate/agent/internal/seal"
	"apdugate/agent/internal/seal/sealtest"
	"apdugate/agent/internal/sealing"
	"apdugate/agent/internal/session"
	"apdugate/scenario"
)

// sealedRig is for a synctest bubble.
type sealedRig struct {
	*rig
	credentials *sealing.Credentials
	gateway     *sealing.Gateway
	client      sealtest.Client
}

func (r *sealedRig) Sealing() *sealing.Credentials { return r.credentials }

func newSealedRig(t *testing.T) *sealedRig {
	pki := sealtest.NewPKI()
	r := &sealedRig{rig: newRig(t), client: pki.Client("practice")}
	r.credentials = &sealing.Credentials{Identity: pki.Identity(string(device)), Clients: pki.Peers}
	r.gateway = sealing.New(sealing.Parts{Device: device, Settings: r, News: r})
	r.path.parts.Sealing = r.gateway
	return r
}

func (r *sealedRig) seal(request api.Request) []byte {
	return r.client.Seal(device, must(r.gateway.Offer()), request)
}

func (r *sealedRig) deliver(message []byte) {
	r.send("practice", message)
	synctest.Wait()
}

func (r *sealedRig) sealedReply() (api.Reply, link.Message) {
	r.t.Helper()
	messages := r.TakeMessages()
	if len(messages) != 1 {
		r.t.Fatalf("got %d replies", len(messages))
	}
	if acknowledged := messages[0].Acknowledged; acknowledged != nil {
		acknowledged(0)
	}
	reply, _ := r.client.Open(device, messages[0].Payload)
	return reply, messages[0]
}

func TestALateReplayOfASealedRequestRunsNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newSealedRig(t)
		opener := r.seal(api.Request{ID: "r1", Op: api.StartCardSession, CAN: "123456"})
		r.deliver(opener)
		if len(r.calls) != 1 || !r.calls[0].Caller.Sealed || r.calls[0].CAN != "123456" {
			t.Fatalf("got %+v", r.calls)
		}
		r.calls[0].Reply(session.Outcome{SessionID: "s"})
		_, first := r.sealedReply()

		r.deliver([]byte(`{"id": "r1", "op": "GetCards"}`))
		if plain := r.reply(); plain.Status != api.OK {
			t.Errorf("a plain request has met a sealed one's id: %+v", plain)
		}
		r.deliver(opener)
		if reply, again := r.sealedReply(); reply.SessionID != "s" || !bytes.Equal(again.Payload, first.Payload) {
			t.Errorf("a retry got %+v", reply)
		}

		time.Sleep(10 * repeats.Window)
		r.deliver(opener)
		if reply, _ := r.sealedReply(); reply.Code != 9002 || !reply.InDoubt || len(r.calls) != 1 {
			t.Errorf("a replay got %+v, and made %d calls", reply, len(r.calls))
		}
		r.rules = nil
		r.deliver(opener)
		if reply, _ := r.sealedReply(); reply.Code != 4021 || !reply.InDoubt {
			t.Errorf("a replay under other rules passes for a refusal: %+v", reply)
		}
	})
}

func TestEveryReplyToAnAuthenticatedRequestIsSealed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newSealedRig(t)
		for request, want := range map[api.Request]scenario.Code{
			{ID: "1", Op: "Other"}: 4000,
			{Op: api.GetCards}:     4000,
			{ID: "3", Op: api.GetCards, Context: api.Context{Mandant: "other"}}:       4021,
			{ID: "4", Op: api.GetCards, Document: strings.Repeat("A", 1<<20)}:         4000,
			{ID: "5", Op: api.GetCards, Document: strings.Repeat("A", 1<<20-(1<<10))}: 0,
		} {
			r.deliver(r.seal(request))
			if reply, _ := r.sealedReply(); reply.Code != want || reply.InDoubt {
				t.Errorf("request %q: got %+v", request.ID, reply)
			}
		}
		r.deliver(r.seal(api.Request{ID: "6", Op: api.StartCardSession}))
		r.calls[0].Reply(session.Outcome{SessionID: "s"})
		r.TakeMessages()[0].Undeliverable(link.ErrNotTaken)
		if reply, _ := r.sealedReply(); reply.Code != 9002 || !reply.InDoubt {
			t.Errorf("in place of a reply that is too large: %+v", reply)
		}
	})
}

func TestOneSealedBlockRefusesAllOfAClientsPlainRequests(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newSealedRig(t)
		r.rules = append(r.rules, config.Access{Client: "practice", Mandant: "other", Workplaces: []string{"w"}, Sealed: true})
		var signed api.Request
		must(0, json.Unmarshal(r.signed("r1"), &signed))
		for payload, id := range map[string]string{
			`{"id": "r1", "op": "GetCards", "context": {"mandantId": "m"}}`: "r1",
			signed.SignedScenario: seal.Digest([]byte(signed.SignedScenario)),
			"eyJ9....":            seal.Digest([]byte("eyJ9....")),
		} {
			r.deliver([]byte(payload))
			if reply := r.reply(); reply.Code != 9004 || reply.ID != id || len(r.calls) > 0 {
				t.Errorf("%.30s: got %+v", payload, reply)
			}
		}
	})
}

// slowJunk stands for arithmetic that takes its time.
type slowJunk struct{ Sealing }

func (s slowJunk) Open(client string, message []byte) ([]byte, *sealing.Request, error) {
	if client != "practice" {
		time.Sleep(time.Second)
	}
	return s.Sealing.Open(client, message)
}

func TestJunkWaitsInItsOwnLaneAndWithinABound(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newSealedRig(t)
		r.path.parts.Sealing = slowJunk{r.gateway}
		r.rules = append(r.rules, config.Access{Client: "flooder", Mandant: "m", Workplaces: []string{"w"}})
		const flood, fits = 3000, maxUnsealing / minCharge
		for i := range flood {
			r.send("flooder", []byte("eyJ9...."))
			r.send(fmt.Sprint("made-up-", i), []byte("eyJ9...."))
		}
		if refused := len(r.TakeMessages()); refused != 2*(flood-fits) {
			t.Errorf("%d were refused at once", refused)
		}
		began := time.Now()
		r.deliver(r.seal(api.Request{ID: "r1", Op: api.GetCards}))
		if reply, _ := r.sealedReply(); reply.Status != api.OK || time.Since(began) > 0 {
			t.Errorf("got %+v after %v", reply, time.Since(began))
		}
		r.path.Close()
		if took := time.Since(began); took != time.Second {
			t.Errorf("the end took %v", took)
		}
	})
}

package request

import (
	"reflect"
	"runtime"
	"slices"
	"strings"
	"testing"
	"weak"

	"apdugate/agent/internal/link"
	"apdugate/agent/internal/news"
	"apdugate/agent/internal/news/newstest"
	"apdugate/agent/internal/session"
	"apdugate/scenario"
)

var readBinary = scenario.Command{0x00, 0xB0, 0x82, 0x00, 0x00}

func TestARequestIsVerifiedInItsTurnAndAnsweredOnce(t *testing.T) {
	r := newRig(t)
	payload := r.signed("r1", readBinary)
	r.send("practice", payload)
	r.send("practice", payload)
	if len(r.calls) != 1 || len(r.TakeMessages()) > 0 || r.path.LastSigner() != nil {
		t.Fatalf("%d calls, and perhaps a reply or a verification too early", len(r.calls))
	}
	call := r.calls[0]
	steps := must(call.Verify(t.Context())).Elements().Steps()
	if call.Op != session.RunDER || call.Caller.Mandant != "m" || len(steps) != 1 || !slices.Equal(steps[0].Command, readBinary) {
		t.Fatalf("got %+v with %v", call, steps)
	}
	call.Reply(session.Outcome{SessionID: "s", Results: scenario.ResultList{{0xCA, 0xFE, 0x90, 0x00}}})
	first := r.reply()
	forTheWaiting := r.reply()
	r.send("practice", payload)
	if later := r.reply(); len(must(first.Results())) != 1 || !reflect.DeepEqual(first, forTheWaiting) || !reflect.DeepEqual(first, later) {
		t.Errorf("got %+v, %+v and %+v", first, forTheWaiting, later)
	}
	told := newstest.All[news.Answered](&r.Recorder)
	if len(r.calls) != 1 || len(told) != 1 || *told[0].Counter != 1 || len(r.path.LastSigner()) == 0 {
		t.Errorf("%d calls, and the news %+v", len(r.calls), told)
	}
	if log := r.log.String(); !strings.Contains(log, "signer=signer counter=1 responses=1 session=s") || strings.Count(log, "\n") != 1 {
		t.Errorf("the log has %s", log)
	}
}

func TestRefusalsComeInOrderAndNeverReachTheEngine(t *testing.T) {
	r := newRig(t)
	r.send("practice", []byte(`{"id":"used","op":"GetCards"}`))
	if cards := r.reply().Cards; len(cards) != 1 || cards[0].Handle != "near" {
		t.Errorf("got %+v", cards)
	}
	for _, test := range []struct {
		client, payload string
		want            scenario.Code
	}{
		{"stranger", `{"id":"1","op":"Other"}`, 4000},
		{"stranger", `{"id":"2","op":"SecureSendAPDU","signedScenario":"MAA="}`, 4000},
		{"stranger", string(r.signed("3")), 4021},
		{"practice", string(r.signed("used")), 4000},
	} {
		r.send(test.client, []byte(test.payload))
		if got := r.reply(); got.Code != test.want || got.BootID != "boot" || len(r.calls) > 0 {
			t.Errorf("%.60s: got %+v and %d calls", test.payload, got, len(r.calls))
		}
	}
}

func TestWhatIsNoLiveRequestGetsNoReply(t *testing.T) {
	r := newRig(t)
	r.path.Receive(link.Message{Topic: device.Request("practice"), Payload: r.signed("1"), Retained: true})
	r.path.Receive(link.Message{Topic: "apdugate/other/request/practice", Payload: r.signed("2")})
	if messages := r.TakeMessages(); len(messages)+len(r.calls) > 0 {
		t.Errorf("got %d replies and %d calls", len(messages), len(r.calls))
	}
}

func TestAReplyThatCannotLeaveEndsItsSession(t *testing.T) {
	r := newRig(t)
	r.send("practice", r.signed("r1", readBinary))
	r.calls[0].Reply(session.Outcome{SessionID: "s", Results: scenario.ResultList{{0x90, 0x00}}})
	r.TakeMessages()[0].Undeliverable(link.ErrNotTaken)
	if got := r.reply(); got.Code != 9002 || got.ID != "r1" || !got.InDoubt || !slices.Equal(r.abandoned, []string{"s"}) {
		t.Errorf("got %+v, and the ends of %q", got, r.abandoned)
	}
}

// Only unanswered requests count towards a client's bytes, and a thousand replies may wait for the broker.
func TestAReplyThatWaitsDoesNotKeepItsRequestInMemory(t *testing.T) {
	r := newRig(t)
	content := must(scenario.Scenario{SessionID: make([]byte, 16), Elements: scenario.Scenario7816{readBinary}}.MarshalBinary())
	payload := must(r.signer.CMS(content))
	request := weak.Make(&payload[0])
	r.send("practice", payload)
	r.calls[0].Reply(session.Outcome{Err: scenario.CodeLocked})
	r.calls = nil
	runtime.GC()
	if request.Value() != nil || r.reply().Code != 4093 {
		t.Error("the request is still in memory, or its reply is wrong")
	}
}

func TestWaitingBytesAreBoundedForEachClient(t *testing.T) {
	var b backlog
	release := must(b.reserve("flood", maxBacklog))
	_, refused := b.reserve("flood", 1)
	_, other := b.reserve("other", 1)
	release()
	if _, later := b.reserve("flood", 1); scenario.CodeOf(refused) != 9001 || other != nil || later != nil {
		t.Errorf("got %v, %v and %v", refused, other, later)
	}
}

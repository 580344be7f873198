package session_test

import (
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"apdugate/agent/internal/session"
	"apdugate/scenario"
)

func sealed(r request) request {
	r.Caller.Sealed = true
	return r
}

func as(op session.Op, r request) request {
	r.Op = op
	return r
}

func TestASealedSessionTakesNoPlainCall(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBench(t, "r")
		b.open("a", "r") // which the client's sealed opener replaces
		id := b.await(b.submit(sealed(b.der("a", "r", "", 0))), 0).SessionID
		b.slots["r"].card.Take()
		b.await(b.submit(b.der("a", "r", id, 1, command(answersOK, 1))), 9004)
		b.await(b.submit(b.der("a", "r", "", 0)), 9004)
		b.await(b.submit(as(session.Start, b.der("a", "r", "", 0))), 9004)
		b.await(b.submit(b.der("b", "r", "", 0)), 4093)
		if log := b.slots["r"].card.Take(); len(log) > 0 {
			t.Errorf("the card saw %X", log)
		}
		b.await(b.submit(sealed(b.der("a", "r", id, 1))), 0)

		id = b.await(b.submit(sealed(as(session.Start, b.der("a", "r", "", 0)))), 0).SessionID
		b.await(b.submit(as(session.RunJWT, b.der("a", "r", id, 7))), 9004) // a wrong counter would end it
		b.await(b.submit(as(session.Stop, b.der("a", "r", id, 0))), 9004)
		b.await(b.submit(sealed(as(session.RunJWT, b.der("a", "r", id, 0, command(answersOK, 2))))), 0)
	})
}

func TestAPlainCallNeitherHoldsASealedSessionsTimerNorTakesIts4287(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBench(t, "r")
		id := b.await(b.submit(sealed(b.der("a", "r", "", 0))), 0).SessionID
		slow := b.der("a", "r", id, 1)
		slow.Verify = verifyIn(10*time.Second, scenario.CodeOCSPUnreachable)
		waiting := b.submit(slow)
		time.Sleep(time.Second)
		if events := b.takeEvents("r"); !slices.Equal(events, []session.EventKind{session.ScenarioTimedOut}) {
			t.Errorf("the events are %v", events)
		}
		b.await(waiting, 1032)
		b.await(b.submit(b.der("a", "r", id, 1)), 4286)
		b.await(b.submit(sealed(b.der("a", "r", id, 1))), 4287)
	})
}

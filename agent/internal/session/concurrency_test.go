package session_test

import (
	"context"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"apdugate/agent/internal/session"
	"apdugate/scenario"
)

// The model makes one call at a time. These tests overlap them.

func TestSlowCardDelaysNoOther(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBench(t, "slow", "quick")
		slow := b.submit(b.der("a", "slow", b.open("a", "slow"), 1, command(staysMute, 0)))
		start := time.Now()
		b.await(b.submit(b.der("a", "quick", b.open("a", "quick"), 1, command(answersOK, 0))), 0)
		if waited := time.Since(start); waited > 0 {
			t.Errorf("the quick card waited %v", waited)
		}
		b.await(slow, 4094)
	})
}

func TestStrangersSlowCheckNeitherDelaysTheOwnerNorHoldsTheTimer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBench(t, "r")
		id := b.open("owner", "r")
		intruder := b.der("stranger", "r", "", 0)
		intruder.Verify = verifyIn(10*time.Second, scenario.CodeOCSPUnreachable)
		waiting := b.submit(intruder)

		start := time.Now()
		b.await(b.submit(b.der("owner", "r", id, 1)), 0)
		time.Sleep(time.Second)
		if events := b.takeEvents("r"); !slices.Equal(events, []session.EventKind{session.ScenarioTimedOut}) || time.Since(start) != time.Second {
			t.Errorf("after %v the events are %v", time.Since(start), events)
		}
		b.await(waiting, 1032)
	})
}

func TestOneClientsCallsKeepTheirOrder(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBench(t, "r")
		id := b.open("a", "r")
		var replies []chan session.Outcome
		for counter := 1; counter <= 5; counter++ {
			call := b.der("a", "r", id, counter, command(takesFiveSeconds, byte(counter)))
			call.Verify = verifyIn(time.Duration(6-counter)*time.Second, nil)
			replies = append(replies, b.submit(call))
		}
		for _, reply := range replies {
			b.await(reply, 0)
		}
	})
}

func TestFullQueueRefusesTheFloodAndNotTheOwner(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBench(t, "r")
		id := b.open("owner", "r")
		var flood []chan session.Outcome
		for range 34 {
			call := b.der("flood", "r", "", 0)
			call.Verify = verifyIn(time.Second, scenario.CodeSignature)
			flood = append(flood, b.submit(call))
		}
		b.await(flood[33], 9001) // one is being served and 32 wait
		b.await(b.submit(b.der("owner", "r", id, 1, command(answersOK, 7))), 0)
		b.await(flood[32], 9001)
		for _, reply := range flood[:32] {
			b.await(reply, 4115)
		}
		if got := b.slots["r"].card.TakeCommands(); len(got) != 1 {
			t.Errorf("the card saw %X", got)
		}
	})
}

func TestRemovalAnswersWaitingCalls(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBench(t, "r")
		id := b.open("a", "r")
		running := b.submit(b.der("a", "r", id, 1, command(answersOK, 1), command(staysMute, 0)))
		waiting := b.submit(b.der("a", "r", id, 2, command(answersOK, 2)))
		b.slots["r"].reader.Remove()
		if got := b.await(running, 4044); len(got.Results) != 1 || !got.InDoubt {
			t.Errorf("got %+v", got)
		}
		if got := b.await(waiting, 4044); got.InDoubt {
			t.Error("a call that never ran is in doubt")
		}
	})
}

func TestCloseLetsARunningScenarioFinish(t *testing.T) {
	for grace, want := range map[time.Duration]scenario.Code{time.Minute: 0, time.Second: 4044} {
		synctest.Test(t, func(t *testing.T) {
			b := newBench(t, "r")
			id := b.open("a", "r")
			running := b.submit(b.der("a", "r", id, 1, command(takesFiveSeconds, 0)))
			waiting := b.submit(b.der("a", "r", id, 2, command(answersOK, 0)))
			b.slots["r"].card.Take()
			ctx, cancel := context.WithTimeout(t.Context(), grace)
			defer cancel()
			b.engine.Close(ctx)
			b.await(running, want)
			b.await(waiting, 9001)
			b.await(b.submit(b.der("a", "r", "", 0)), 9001)
			if log := b.slots["r"].card.Take(); len(log) != 1 || log[0] != nil {
				t.Errorf("the card saw %X, and not just a reset", log)
			}
		})
	}
}

func TestCardInOtherHands(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBench(t, "r")
		held, err := b.slots["r"].device.Connect(t.Context())
		if err != nil {
			t.Fatal(err)
		}
		b.await(b.submit(b.der("a", "r", "", 0)), 4093)

		<-b.engine.Insert("r", b.slots["r"].device) // as if it had been taken before we could look at it
		b.await(b.submit(b.der("a", "r", "", 0)), 4093)
		if got := b.view("r").Type; got != session.Unknown {
			t.Errorf("the type is %s", got)
		}
		_ = held.Close(t.Context())
		time.Sleep(time.Minute)
		if got := b.view("r").Type; got != session.EGK {
			t.Errorf("the type is %s", got)
		}
		b.open("a", "r")
	})
}

func TestOwnersRefusedCallsDoNotKeepTheCardForLong(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBench(t, "r")
		id := b.open("a", "r")
		for range 10 {
			call := b.der("a", "r", id, 1)
			call.Verify = verifyIn(10*time.Second, scenario.CodeOCSPUnreachable)
			b.submit(call)
		}
		time.Sleep(16*time.Second - time.Millisecond)
		early := b.takeEvents("r")
		time.Sleep(time.Millisecond)
		if events := b.takeEvents("r"); len(early) > 0 || !slices.Equal(events, []session.EventKind{session.ScenarioTimedOut}) {
			t.Errorf("the events are %v before 16 s, and %v then", early, events)
		}
	})
}

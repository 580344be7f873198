package session_test

import (
	"context"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"apdugate/drivers/sim"
	"apdugate/scenario"
)

func TestHold(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBench(t, "r1", "r2")
		b.open("a", "r1")
		b.open("a", "r1")
		if _, err := b.engine.Hold(); scenario.CodeOf(err) != scenario.CodeLocked {
			t.Fatalf("during a session: %v", err)
		}
		b.slots["r1"].reader.Remove()
		synctest.Wait()
		release, err := b.engine.Hold()
		if err != nil {
			t.Fatal(err)
		}
		b.await(b.submit(b.der("a", "r2", "", 0)), 9001)
		release()
		b.open("a", "r2")
	})
}

func TestOnlyADriverThatIgnoresItsDeadlineIsAStall(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBench(t, "r")
		slow := b.submit(b.der("a", "r", b.open("a", "r"), 1, slices.Repeat([]scenario.Element{command(takesFiveSeconds, 0)}, 100)...))
		for range 1000 {
			if time.Sleep(time.Second); b.engine.Stalled() != nil {
				t.Fatal(b.engine.Stalled())
			}
		}
		b.await(slow, 0)

		wake := make(chan struct{})
		defer close(wake)
		b.slots["r"].reader.Insert(sim.Func(func(context.Context, []byte) []byte { <-wake; return nil }))
		if time.Sleep(time.Minute); b.engine.Stalled() == nil || !strings.Contains(b.engine.Stalled().Error(), "the card in r") {
			t.Errorf("got %v", b.engine.Stalled())
		}
	})
}

package link

import (
	"bytes"
	"errors"
	"testing"
	"time"
)

func TestSilenceIsNoticedWithin35Seconds(t *testing.T) {
	for idle := time.Duration(0); idle < time.Minute; idle += 1700 * time.Millisecond {
		b := &scriptedBroker{}
		inFakeTime(t, b, func() {
			conn := b.connect(Options{})
			time.Sleep(time.Hour + idle)
			if conn.Err() != nil {
				t.Fatalf("an idle connection ended: %v", conn.Err())
			}
			b.locked(func() { b.silent = true })
			began := time.Now()
			for conn.Err() == nil { // small messages are no sign of life
				go func() { _ = conn.Publish(b.t.Context(), sized("small", 500)) }()
				time.Sleep(time.Second)
			}
			if took := time.Since(began); took > 36*time.Second || took < networkTimeout {
				t.Errorf("it took %v", took)
			}
		})
	}
}

func TestSilenceUnderALargeMessageIsNoticed(t *testing.T) {
	b := &scriptedBroker{}
	inFakeTime(t, b, func() {
		conn := b.connect(Options{})
		b.locked(func() { b.silent = true })
		began := time.Now()
		err := conn.Publish(b.t.Context(), sized("large", 1<<20))
		if took := time.Since(began); !errors.Is(err, ErrLost) || took > TimeToCross(1<<20)+45*time.Second {
			t.Errorf("got %v after %v", err, took)
		}
	})
}

func TestSlowLineBringsTheLargestMessage(t *testing.T) {
	b := &scriptedBroker{down: kbit64}
	inFakeTime(t, b, func() {
		got := make(chan Message, 1)
		conn := b.connect(Options{Filter: "#", Receive: func(m Message) { got <- m }})
		defer conn.Close()
		b.push(sized("large", largestReply))
		time.Sleep(time.Second)
		if !conn.IsReceiving() {
			t.Error("it does not see the message arrive")
		}
		if err := conn.Publish(b.t.Context(), sized("small", 300)); err != nil { // its acknowledgement comes behind
			t.Fatal(err)
		}
		time.Sleep(time.Minute)
		if conn.Err() != nil || conn.IsReceiving() || len(got) != 1 || len((<-got).Payload) != largestReply {
			t.Errorf("it did not come whole: %v", conn.Err())
		}
		if busy := conn.BusyFor(); busy < 260*time.Second || busy > 270*time.Second {
			t.Errorf("the line was busy for %v", busy)
		}
	})
}

func TestUselessMessageIsNotWaitedFor(t *testing.T) {
	const limit = 1 << 20
	for name, c := range map[string]struct {
		size, rate      int
		retained, clogs bool
	}{
		"over the limit":       {limit + 1, kbit64, false, true},
		"huge":                 {20 << 20, 250_000, false, true},
		"retained":             {500_000, kbit64, true, true},
		"at the limit":         {limit, kbit64, false, false},
		"huge, on a fast line": {20 << 20, 2_000_000, false, false},
	} {
		t.Run(name, func(t *testing.T) {
			b := &scriptedBroker{down: c.rate}
			inFakeTime(t, b, func() {
				got := make(chan Message, 1)
				useless := func(size int, retained bool) bool { return retained || size > limit }
				conn := b.connect(Options{Filter: "#", Useless: useless, Receive: func(m Message) { got <- m }})
				defer conn.Close()
				m := sized("a/b", c.size)
				m.Retained = c.retained
				copy(m.Payload, "its id")
				b.push(m)
				time.Sleep(5 * time.Second)
				if _, clogged := errors.AsType[*ClogError](conn.Err()); clogged != c.clogs {
					t.Errorf("the connection has %v", conn.Err())
				}
				var quarantine Quarantine
				quarantine.Learn(conn.Err())
				if quarantine.Covers("a/+") != c.retained || quarantine.Covers("a/c") {
					t.Error("the wrong topics are in quarantine")
				}
				time.Sleep(QuarantineTime)
				if quarantine.Covers("a/+") || !c.clogs && conn.Err() != nil {
					t.Errorf("the quarantine lasts, or the connection has %v", conn.Err())
				}
				if len(got) != 1 || !bytes.HasPrefix((<-got).Payload, []byte("its id")) {
					t.Error("its start was not received")
				}
			})
		})
	}
}

package link

import (
	"errors"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"
)

// largestReply is 1 MiB of responses in hex.
const largestReply = 2<<20 + 16<<10

// answered has a small message follow where m is given up.
func answered(p *Publisher, m Message) Message {
	m.Undeliverable = func(error) { p.Add(sized("instead", 300)) }
	return m
}

func TestSlowLineCarriesTheLargestReplyAndHoldsUpNoOther(t *testing.T) {
	b := &scriptedBroker{up: kbit64}
	inFakeTime(t, b, func() {
		p, stop := b.publisher()
		defer stop()
		large := answered(p, sized("large", largestReply))
		large.Series = []string{"id", "session"}
		p.Add(large)
		p.Add(Message{Topic: "large", Payload: []byte("next"), Series: []string{"session"}})
		time.Sleep(8 * time.Second)
		p.Add(sized("other", 300))
		time.Sleep(time.Second)
		b.wantTopics("other")
		time.Sleep(time.Hour)
		if got := strings.Join(b.topics(), " "); got != "other large large" || string(b.received[2].Payload) != "next" {
			t.Errorf("the broker has %s", got)
		}
		b.wantLogins("gw gw-bulk")
	})
}

func TestLargeMessageWhereOneConnectionIsAllowed(t *testing.T) {
	for name, b := range map[string]*scriptedBroker{
		"a second is refused":       {up: kbit64, oneLogin: true},
		"a second evicts the first": {up: kbit64, evicts: true},
	} {
		t.Run(name, func(t *testing.T) {
			inFakeTime(t, b, func() {
				p, stop := b.publisher()
				defer stop()
				p.Add(answered(p, sized("large", largestReply)))
				time.Sleep(time.Minute)
				p.Add(sized("small", 300))
				time.Sleep(5 * time.Minute)
				b.wantTopics("large small")
			})
		})
	}
}

func TestRefusedMessageIsAnsweredAndOthersGoOn(t *testing.T) {
	for name, c := range map[string]struct {
		broker *scriptedBroker
		size   int
		within time.Duration
	}{
		"large":                   {&scriptedBroker{refuses: over(128 << 10)}, 200_000, time.Second},
		"large, one connection":   {&scriptedBroker{refuses: over(128 << 10), oneLogin: true}, 200_000, 15 * time.Second},
		"small":                   {&scriptedBroker{refuses: over(1000)}, 2000, 15 * time.Second},
		"by its topic":            {&scriptedBroker{refuses: on("refused")}, 10, 15 * time.Second},
		"never acknowledged":      {&scriptedBroker{ignores: on("refused")}, 10, 3 * time.Minute},
		"large, not acknowledged": {&scriptedBroker{ignores: on("refused")}, 200_000, 3 * time.Minute},
	} {
		t.Run(name, func(t *testing.T) {
			inFakeTime(t, c.broker, func() {
				p, stop := c.broker.publisher()
				defer stop()
				p.Add(answered(p, sized("before", 300)))
				p.Add(answered(p, sized("refused", c.size)))
				p.Add(answered(p, sized("after", 300)))
				time.Sleep(c.within)
				got := slices.Compact(slices.Sorted(slices.Values(c.broker.topics())))
				if strings.Join(got, " ") != "after before instead" || strings.Count(strings.Join(c.broker.topics(), " "), "instead") != 1 {
					t.Errorf("the broker has %s", c.broker.topics())
				}
			})
		})
	}
}

func TestRefusedLargeMessageLeavesTheFirstConnectionAlone(t *testing.T) {
	b := &scriptedBroker{refuses: over(128 << 10)}
	inFakeTime(t, b, func() {
		p, stop := b.publisher()
		defer stop()
		p.Add(sized("refused", 200_000))
		time.Sleep(time.Minute)
		b.wantLogins("gw gw-bulk gw-bulk gw-bulk")
	})
}

func TestRefusedStatusDoesNotEndEachNewConnection(t *testing.T) {
	b := &scriptedBroker{refuses: over(1000)}
	inFakeTime(t, b, func() {
		status := sized("status", 2000)
		status.Retained = true
		p, stop := b.publisher(status)
		defer stop()
		time.Sleep(15 * time.Second)
		p.Add(status)
		p.Add(Message{Topic: "status", Retained: true})
		time.Sleep(time.Minute)
		b.wantTopics("status")
		b.wantLogins("gw gw gw gw")
	})
}

func TestRefusedEventsLeaveTimeForReplies(t *testing.T) {
	b := &scriptedBroker{refuses: on("event")}
	inFakeTime(t, b, func() {
		p, stop := b.publisher()
		defer stop()
		var givenUp atomic.Int32
		for range 3 {
			p.Add(Message{Topic: "event", Delivered: func() { t.Error("it counts as delivered") }, Undeliverable: func(error) { givenUp.Add(1) }})
		}
		p.Add(Message{Topic: "good event", Delivered: func() {}})
		time.Sleep(15 * time.Second)
		p.Add(sized("reply", 300))
		time.Sleep(time.Millisecond)
		b.wantTopics("reply")
		time.Sleep(5 * time.Minute)
		b.wantTopics("reply good event")
		if givenUp.Load() != 3 {
			t.Errorf("%d were given up", givenUp.Load())
		}
	})
}

func TestLossesNowAndThenCostNoMessage(t *testing.T) {
	b := &scriptedBroker{up: kbit64}
	inFakeTime(t, b, func() {
		p, stop := b.publisher()
		defer stop()
		var want []string
		for i := range 200 {
			want = append(want, strings.Repeat("m", i+1))
			p.Add(answered(p, sized(want[i], 4000)))
		}
		for range 40 {
			time.Sleep(4700 * time.Millisecond)
			b.hangUp()
		}
		time.Sleep(5 * time.Minute)
		if got := slices.Compact(slices.Sorted(slices.Values(b.topics()))); !slices.Equal(got, want) {
			t.Errorf("the broker has %d different messages, and %v", len(got), slices.Contains(got, "instead"))
		}
	})
}

func TestLargeMessagesThatFindNoRoomOrNoTimeAreAnswered(t *testing.T) {
	b := &scriptedBroker{up: kbit64}
	inFakeTime(t, b, func() {
		p, stop := b.publisher()
		causes := make(chan error, 6)
		for range cap(causes) {
			m := sized("large", largestReply)
			m.Undeliverable = func(cause error) { causes <- cause }
			p.Add(m)
		}
		began := time.Now()
		stop()
		if len(causes) != cap(causes) || !errors.Is(<-causes, ErrNoRoom) || time.Since(began) > 2*time.Second {
			t.Errorf("%d were answered, after %v", len(causes), time.Since(began))
		}
	})
}

func TestManyRefusedRepliesEndTheFirstConnectionOnce(t *testing.T) {
	for name, c := range map[string]struct {
		broker *scriptedBroker
		logins int
	}{
		"with a second": {&scriptedBroker{refuses: over(16 << 10)}, 2},
		"without":       {&scriptedBroker{refuses: over(16 << 10), oneLogin: true}, 5},
	} {
		t.Run(name, func(t *testing.T) {
			b := c.broker
			inFakeTime(t, b, func() {
				p, stop := b.publisher()
				defer stop()
				for range 2 {
					for range 4 {
						p.Add(answered(p, sized("refused", 20_000)))
					}
					time.Sleep(15 * time.Second)
					if got := len(b.topics()); got == 0 || got%4 != 0 {
						t.Errorf("the broker has %s", b.topics())
					}
				}
				b.locked(func() {
					if first := slices.DeleteFunc(b.logins, func(id string) bool { return id != "gw" }); len(first) > c.logins || len(b.received) != 8 {
						t.Errorf("%d logins and %d answers", len(first), len(b.received))
					}
				})
			})
		})
	}
}

func TestOneBlipKeepsTheSecondConnection(t *testing.T) {
	b := &scriptedBroker{up: kbit64}
	inFakeTime(t, b, func() {
		p, stop := b.publisher()
		defer stop()
		p.Add(answered(p, sized("large", 400_000)))
		time.Sleep(500 * time.Millisecond)
		b.locked(func() { b.oneLogin = true })
		b.hangUp()
		time.Sleep(1500 * time.Millisecond)
		b.locked(func() { b.oneLogin = false })
		time.Sleep(5 * time.Second)
		p.Add(sized("small", 300))
		time.Sleep(time.Minute)
		b.wantTopics("small large")
	})
}

func TestRepliesThatAreLeftAtTheEndAreReported(t *testing.T) {
	var lost []string
	p := NewPublisher(func(m Message, _ error) { lost = append(lost, m.Topic) })
	p.Add(sized("large", 400_000))
	p.Add(sized("small", 300))
	p.Add(Message{Topic: "event", Delivered: func() {}})
	p.Discard()
	if strings.Join(lost, " ") != "large small" {
		t.Errorf("got %s", lost)
	}
}

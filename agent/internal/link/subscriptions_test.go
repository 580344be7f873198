package link

import (
	"slices"
	"testing"
	"testing/synctest"
)

func TestMatches(t *testing.T) {
	for _, c := range []struct {
		pattern, topic string
		want           bool
	}{
		{"a/b", "a/b", true}, {"a/+", "a/b", true}, {"a/+", "a/", true}, {"+/+/c", "a/b/c", true},
		{"a/#", "a", true}, {"a/#", "a/b/c", true}, {"#", "a", true},
		{"a/+", "a", false}, {"a/+", "a/b/c", false}, {"a/b", "a", false}, {"a", "a/b", false}, {"a/#", "ab", false},
	} {
		if matches(c.pattern, c.topic) != c.want {
			t.Errorf("%s on %s should be %v", c.pattern, c.topic, c.want)
		}
	}
}

func TestListenersShareAFilterAndAllIsAcknowledged(t *testing.T) {
	b := &scriptedBroker{}
	inFakeTime(t, b, func() {
		conn := b.connect(Options{})
		defer conn.Close()
		heard := make(chan string, 8)
		listen := func(name string) (stop func()) {
			stop, err := conn.Listen(b.t.Context(), Subscription{Filters: []string{"a"}, Receive: func(Message) { heard <- name }})
			if err != nil {
				t.Fatal(err)
			}
			return stop
		}
		want := func(hearers, acks int, filters ...string) {
			t.Helper()
			b.push(Message{Topic: "a"})
			synctest.Wait()
			b.locked(func() {
				if c := b.clients[0]; len(heard) != hearers || c.acks != acks || !slices.Equal(c.filters, filters) {
					t.Errorf("%d heard, %d acknowledged, subscribed to %q", len(heard), c.acks, c.filters)
				}
			})
		}
		stopFirst := listen("first")
		stopSecond := listen("second")
		want(2, 1, "a")
		stopFirst()
		want(3, 2, "a")
		stopSecond()
		want(3, 3)
	})
}

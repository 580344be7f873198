package repeats

import (
	"fmt"
	"testing"
	"testing/synctest"
	"time"
)

func want(t *testing.T, m *Memory, client, id, payload string, want Verdict) *Ticket {
	t.Helper()
	got, ticket, _ := m.Begin(client, id, []byte(payload))
	if got != want {
		t.Fatalf("%s %s: got verdict %d, want %d", client, id, got, want)
	}
	return ticket
}

func TestLifeOfARequest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var m Memory
		ticket := want(t, &m, "a", "1", "x", New)
		time.Sleep(10 * Window) // a running request is never forgotten
		want(t, &m, "a", "1", "x", Running)
		want(t, &m, "a", "1", "y", Conflict)
		want(t, &m, "b", "1", "y", New).Finish([]byte("other"))
		if copies := ticket.Finish([]byte("reply")); copies != 2 {
			t.Errorf("send %d copies", copies)
		}
		time.Sleep(Window)
		if verdict, _, reply := m.Begin("a", "1", []byte("x")); verdict != Answered || string(reply) != "reply" {
			t.Errorf("got %d, %q", verdict, reply)
		}
		time.Sleep(2 * time.Second)
		synctest.Wait()
		if m.bytes != 0 || len(m.clients) != 0 {
			t.Errorf("an idle memory still holds %d bytes of %d clients", m.bytes, len(m.clients))
		}
		want(t, &m, "a", "1", "y", New)
	})
}

func TestAFloodPushesOutOnlyItself(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var m Memory
		want(t, &m, "quiet", "1", "x", New).Finish([]byte("reply"))
		for i := range 2 * maxRequests {
			want(t, &m, "flood", fmt.Sprint(i), "x", New).Finish(make([]byte, 1024))
		}
		if m.requests > maxRequests || m.bytes > maxReplyBytes {
			t.Errorf("holds %d requests and %d bytes", m.requests, m.bytes)
		}
		want(t, &m, "quiet", "1", "x", Answered)
		want(t, &m, "flood", fmt.Sprint(2*maxRequests-1), "x", Answered)
		want(t, &m, "flood", fmt.Sprint(maxRequests+10), "x", Forgotten)
		want(t, &m, "flood", "0", "x", New)
	})
}

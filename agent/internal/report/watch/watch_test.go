package watch

import (
	"testing"
	"testing/synctest"

	"apdugate/agent/api"
	"apdugate/agent/control"
	"apdugate/agent/internal/news"
)

func TestASlowTerminalLosesLinesAndHoldsUpNobody(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		watchers := New()
		terminal := make(chan *control.Notice)
		go watchers.Serve(t.Context(), func(notice *control.Notice) bool {
			terminal <- notice
			return true
		})
		synctest.Wait()
		watchers.Hear(news.Changed{})
		watchers.Hear(news.Answered{Op: api.SecureSendAPDU, Counter: new(3), Message: "too late"})
		for range maxBehind + 9 {
			watchers.Hear(news.Step{Number: 1, Instruction: 0xB0, Status: 0x9000})
		}
		if first := <-terminal; first != nil {
			t.Fatalf("it began with %+v", first)
		}
		if got := <-terminal; got.Kind != control.CallNotice || got.Text != "SecureSendAPDU 3 too late" {
			t.Errorf("got %+v", got)
		}
		for range maxBehind - 1 {
			if got := <-terminal; got.Text != "1 READ BINARY: 9000" {
				t.Fatalf("got %+v", got)
			}
		}
		if got := <-terminal; got.Text != "10 lines were left out, since they came too fast" {
			t.Errorf("got %+v", got)
		}
	})
}

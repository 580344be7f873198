package warnlog_test

import (
	"fmt"
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"apdugate/agent/internal/warnlog"
)

func TestFloodIsSummedUpAndHidesNobodyElse(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var output strings.Builder
		handler := warnlog.New(slog.NewTextHandler(&output, nil))
		log := slog.New(handler)
		for i := range 5000 {
			log.Warn("call", "client", "flooder", "code", 4000+21*(i%2))
		}
		log.Warn("call", "client", "practice", "code", 4093)
		for i := range 5000 {
			log.Warn("call", "client", fmt.Sprint("made-up-", i), "code", 4021)
		}
		log.Info("call", "client", "flooder")
		time.Sleep(time.Minute + time.Second)
		recent := handler.Recent() // its lock orders this after the timer
		synctest.Wait()
		got := output.String()
		for _, want := range []string{`count=4980 of=call client=flooder codes="4000:2490 4021:2490"`, "client=practice code=4093", "count=4966 of=call client=others", "level=INFO"} {
			if !strings.Contains(got, want) {
				t.Errorf("%s is missing", want)
			}
		}
		if lines := strings.Count(got, "\n"); lines != 58 || len(recent) != 8 {
			t.Errorf("%d lines and %d recent errors", lines, len(recent))
		}
	})
}

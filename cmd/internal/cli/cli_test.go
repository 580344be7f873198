package cli

import (
	"errors"
	"log/slog"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

func TestWatchdogIsFedOnlyWhileNothingIsStalled(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var meals atomic.Int32
		began := time.Now()
		go FeedWatchdog(t.Context(), 10*time.Second, func() error {
			if time.Since(began) > 25*time.Second {
				return errors.New("stuck")
			}
			return nil
		}, func() { meals.Add(1) }, slog.New(slog.DiscardHandler))
		if time.Sleep(time.Hour); meals.Load() != 3 {
			t.Errorf("it was fed %d times", meals.Load())
		}
	})
}

func TestTable(t *testing.T) {
	var table Table
	table.ColouredRow(Red, "FAIL", "größe", strings.Repeat("word ", 15)+"\x1b[2J")
	table.Row("ok", "", "")
	const want = "FAIL  größe  word word word word word word word word word word word word word\n             word word \\x1b[2J\nok\n"
	if got := table.render(false); got != want {
		t.Errorf("got:\n%s", got)
	}
	if got := table.render(true); got != "\x1b[31mFAIL\x1b[0m"+want[4:] {
		t.Errorf("got %q", got)
	}
}

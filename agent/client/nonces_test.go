package client

import (
	"fmt"
	"testing"
	"testing/synctest"
	"time"
)

func TestAnIDKeepsItsNonceOnlyAsLongAsTheGatewayKeepsItsReply(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var ns nonces
		exchange := func(id string, answered bool, pause time.Duration) string {
			text, end := ns.take(replyKey{device: "gw", id: id})
			end(answered)
			time.Sleep(pause)
			return text
		}
		first := exchange("poll", false, 59*time.Second)
		retry := exchange("poll", true, 40*time.Second)
		repeat := exchange("poll", true, 21*time.Second)
		later := exchange("poll", true, 0)
		if retry != first || repeat != first || later == first || exchange("other", true, 0) == later {
			t.Errorf("got %s, %s, %s and %s", first, retry, repeat, later)
		}
		for i := range 2 * maxNonces {
			exchange(fmt.Sprint(i), true, 0)
		}
		if len(ns.byID) > maxNonces {
			t.Errorf("it holds %d", len(ns.byID))
		}
	})
}

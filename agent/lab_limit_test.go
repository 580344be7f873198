package agent_test

import (
	"testing"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/control"
)

// A caller who watches sends no more requests, so none of them can find that its time is over.
func TestLoanEndsInTimeWhileItsHolderWatches(t *testing.T) {
	g := start(t, "[cards]", withMaintenance)
	conn := g.dialLocally()
	conn.Send(control.Request{Op: control.Lend, Reader: "front", Duration: 500 * time.Millisecond})
	conn.Send(control.Request{Op: control.Watch})
	g.event(api.MaintenanceEnded)
	g.call("practice", signed(g.signer, content("", 0)), 0)
}

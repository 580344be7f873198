package doctor

import (
	"strings"
	"testing"

	"apdugate/agent/config"
	"apdugate/agent/control"
)

func TestGatewayThatWasListedLateIsToldToRestart(t *testing.T) {
	var found Finding
	e := &exam{config: &config.Config{Device: "gw-01"}, agent: &control.Status{}, report: func(f Finding) { found = f }}
	e.agent.BootID = "1"
	for state, got := range map[string]echo{"unlisted": {}, "listed": {request: true, bootIDs: []string{"1"}}} {
		e.checkACL(got, true, false)
		asksForListing := strings.Contains(found.Fix, "inventory")
		if !strings.Contains(found.Fix, "restart the gateway") || asksForListing != (state == "unlisted") {
			t.Errorf("%s: got %+v", state, found)
		}
	}
}

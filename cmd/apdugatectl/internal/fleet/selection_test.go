package fleet_test

import (
	"fmt"
	"strings"
	"testing"

	"apdugate/agent/api"
	"apdugate/agent/client"
	"apdugate/cmd/apdugatectl/internal/fleet"
	"apdugate/cmd/apdugatectl/internal/inventory"
)

func TestSelectionBelievesTheInventoryOverTheBroker(t *testing.T) {
	inv, err := inventory.Parse("inventory", []byte(`version = 1
gateway = [{name = "b", groups = ["north"]}, {name = "c", groups = ["north"]}, {name = "d"}]`))
	if err != nil {
		t.Fatal(err)
	}
	var view fleet.View
	for _, device := range []api.Device{"a", "b"} {
		view.Hear(client.News{Device: device, Status: &api.Status{Online: true}})
	}
	listed := func(named []api.Device, groups ...string) fleet.Selection {
		selection, err := fleet.SelectListed(inv, named, groups)
		if err != nil {
			t.Fatal(err)
		}
		return selection
	}
	for want, selection := range map[string]fleet.Selection{
		"[a b]: a online, b online": fleet.SelectNamed(nil),
		"[c]: c":                    fleet.SelectNamed([]api.Device{"c"}),
		"[b c d]: b online, c missing, d missing, a stranger": listed(nil),
		"[c b]: c missing, b online":                          listed([]api.Device{"c"}, "north"),
	} {
		var entries []string
		for _, entry := range selection.Entries(&view) {
			words := string(entry.Device)
			if entry.Online {
				words += " online"
			}
			if entry.Missing {
				words += " missing"
			}
			if entry.Stranger != "" {
				words += " stranger"
			}
			entries = append(entries, words)
		}
		if got := fmt.Sprintf("%s: %s", selection.Gateways(&view), strings.Join(entries, ", ")); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
	if _, err := fleet.SelectListed(inv, nil, []string{"south"}); err == nil {
		t.Error("an unknown group is accepted")
	}
}

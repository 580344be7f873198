package fleet_test

import (
	"testing"

	"apdugate/agent/api"
	"apdugate/agent/client"
	"apdugate/cmd/apdugatectl/internal/fleet"
)

func TestOnlyChangesAreNew(t *testing.T) {
	online := &api.Status{Online: true, BootID: "boot"}
	installed := &api.UpdateState{Phase: api.UpdateInstalled}
	event := &api.Event{BootID: "boot", Seq: 1}
	var view fleet.View
	for _, step := range []struct {
		what  string
		news  client.News
		isNew bool
	}{
		{"the stored status", client.News{Status: online, Stored: true}, false},
		{"the same status", client.News{Status: online}, false},
		{"another stored status", client.News{Status: &api.Status{}, Stored: true}, true},
		{"the stored update", client.News{Update: installed, Stored: true}, false},
		{"no update", client.News{Update: &api.UpdateState{Phase: api.UpdateIdle}}, false},
		{"an update", client.News{Update: installed}, true},
		{"an event", client.News{Event: event}, true},
		{"the same event", client.News{Event: event}, false},
	} {
		step.news.Device = "a"
		if _, isNew := view.HearChange(step.news); isNew != step.isNew {
			t.Errorf("%s is new: %t", step.what, isNew)
		}
	}
}

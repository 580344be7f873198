package fleet_test

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"testing/synctest"

	"apdugate/agent/api"
	"apdugate/agent/client"
	"apdugate/cmd/apdugatectl/internal/fleet"
)

// storingBroker has a status of "a" and of "stranger".
type storingBroker struct {
	// wildcard is what it does with one: "answers", "ignores" or "refuses".
	wildcard string
	askedFor []api.Device
}

func (b *storingBroker) Watch(_ context.Context, _ api.Device, hear func(client.News)) error {
	switch b.wildcard {
	case "refuses":
		return errors.New("refused")
	case "answers":
		b.send([]api.Device{"a", "stranger"}, hear)
	default: // what is new still comes
		hear(client.News{Device: "a", Update: &api.UpdateState{Phase: api.UpdateIdle}})
	}
	return nil
}

func (b *storingBroker) WatchDevices(_ context.Context, devices []api.Device, hear func(client.News)) error {
	b.askedFor = devices
	b.send(devices, hear)
	return nil
}

func (*storingBroker) send(devices []api.Device, hear func(client.News)) {
	for _, device := range devices {
		if device == "a" || device == "stranger" {
			hear(client.News{Device: device, Status: &api.Status{Online: true}, Stored: true})
		}
	}
}

func TestListedGatewaysAreFoundWhateverABrokerDoesWithWildcards(t *testing.T) {
	for wildcard, want := range map[string]string{
		"answers": "[a stranger] [never]", "ignores": "[a] [a never]", "refuses": "[a] [a never]",
	} {
		synctest.Test(t, func(t *testing.T) {
			var view fleet.View
			broker := &storingBroker{wildcard: wildcard}
			scope := fleet.Scope{Named: []api.Device{"never", "a"}, Others: true}
			err := view.Follow(t.Context(), broker, scope, view.Hear)
			got := fmt.Sprint(view.Devices(), broker.askedFor)
			if err != nil || got != want || !view.Gateway("a").Online {
				t.Errorf("one that %s: got %s, %v", wildcard, got, err)
			}
		})
	}
}

func TestRefusedWildcardIsAnErrorWithoutNames(t *testing.T) {
	var view fleet.View
	if view.Follow(t.Context(), &storingBroker{wildcard: "refuses"}, fleet.Scope{Others: true}, view.Hear) == nil {
		t.Error("the fleet passed for empty")
	}
}

func TestStrangersCannotCrowdAGatewayOut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var view fleet.View
		for number := range 100_001 {
			view.Hear(client.News{Device: api.Device(fmt.Sprint(number)), Status: &api.Status{}})
		}
		err := view.Follow(t.Context(), &storingBroker{}, fleet.Scope{Named: []api.Device{"a"}}, view.Hear)
		if err != nil || !view.Gateway("a").Online {
			t.Errorf("got %+v, %v", view.Gateway("a"), err)
		}
	})
}

func TestOnlyTheSameEventIsARepeat(t *testing.T) {
	var view fleet.View
	var got []bool
	for _, e := range []struct {
		device api.Device
		bootID string
		seq    uint64
	}{{"a", "x", 1}, {"a", "x", 2}, {"b", "x", 1}, {"a", "y", 1}, {"a", "x", 1}} {
		got = append(got, view.IsRepeat(client.News{Device: e.device, Event: &api.Event{BootID: e.bootID, Seq: e.seq}}))
	}
	if fmt.Sprint(got) != "[false false false false true]" {
		t.Errorf("got %v", got)
	}
}

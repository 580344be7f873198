package client_test

import (
	"context"
	"encoding/base64"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/google/uuid"

	"apdugate/agent/api"
	"apdugate/agent/client"
	"apdugate/agent/sandbox"
	"apdugate/scenario"
)

func TestStatusEndsNoWatch(t *testing.T) {
	box, c := startBox(t, sandbox.Options{})
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	locked := func(heard chan<- struct{}) func(client.News) {
		once := sync.OnceFunc(func() { close(heard) })
		return func(news client.News) {
			if s := news.Status; s != nil && len(s.Readers) > 0 && s.Readers[0].Card != nil && s.Readers[0].Card.Locked {
				once()
			}
		}
	}
	one, all, named := make(chan struct{}), make(chan struct{}), make(chan struct{})
	check(c.Watch(ctx, sandbox.Device, locked(one)))
	check(c.Watch(ctx, api.AnyDevice, locked(all)))
	many := []api.Device{sandbox.Device}
	for i := range 100 { // more than NATS allows at QoS 1
		many = append(many, api.Device(fmt.Sprint("other-", i)))
	}
	check(c.WatchDevices(ctx, many, locked(named)))
	ended, end := context.WithCancel(ctx)
	check(c.Watch(ended, sandbox.Device, func(client.News) {}))
	end()

	var asking sync.WaitGroup
	for range 4 {
		asking.Go(func() {
			for range 10 {
				must(c.Status(ctx, sandbox.Device))
			}
		})
	}
	asking.Wait()
	must(c.Open(ctx, target, box.Signer, client.SessionOptions{}))
	for name, heard := range map[string]chan struct{}{"one": one, "all": all, "named": named} {
		select {
		case <-heard:
		case <-ctx.Done():
			t.Errorf("the watch on %s heard nothing", name)
		}
	}
}

// A gateway that takes over a second is asked again, and a refusal after that is still only a refusal.
func TestSlowRefusalIsNotInDoubt(t *testing.T) {
	opened := api.Reply{Status: api.OK, SessionID: uuid.NewString(), BootID: "first"}
	refusal := func(bootID string) api.Reply {
		return api.Reply{Status: api.Error, Code: scenario.CodeOCSPUnreachable, BootID: bootID}
	}
	withCommands := scenario.Scenario{Counter: 1, Elements: readGDO}
	for name, c := range map[string]struct {
		before  []api.Reply
		content scenario.Scenario
		refusal api.Reply
		want    []error
	}{
		"opener":                   {nil, scenario.Scenario{}, refusal("first"), nil},
		"opener, after a restart":  {[]api.Reply{opened}, scenario.Scenario{}, refusal("second"), nil},
		"commands":                 {[]api.Reply{opened}, withCommands, refusal("first"), nil},
		"commands, with a restart": {[]api.Reply{opened}, withCommands, refusal("second"), []error{client.ErrInDoubt}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			box, producer := startBox(t, sandbox.Options{})
			target, _ := scripted(t, box, append(c.before, api.Reply{}, c.refusal)...)
			do := func(content scenario.Scenario) error {
				signed := base64.StdEncoding.EncodeToString(must(box.Signer.CMS(must(content.MarshalBinary()))))
				return errOf(producer.Do(t.Context(), target.Device, api.Request{Op: api.SecureSendAPDU, SignedScenario: signed}))
			}
			for range c.before {
				check(do(scenario.Scenario{}))
			}
			wantIs(t, do(c.content), append(c.want, scenario.CodeOCSPUnreachable)...)
		})
	}
}

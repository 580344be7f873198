package fleet

import (
	"context"
	"slices"

	"apdugate/agent/api"
	"apdugate/agent/client"
)

// Watcher is the part of a [client.Client] that brings news.
type Watcher interface {
	Watch(ctx context.Context, device api.Device, hear func(client.News)) error
	WatchDevices(ctx context.Context, devices []api.Device, hear func(client.News)) error
}

// Scope says which gateways to follow.
type Scope struct {
	// Named are followed on any broker.
	Named []api.Device
	// Others are all the rest, as far as the broker answers a wildcard.
	Others bool
}

// Follow returns once the view holds all that the broker has stored. It stays current until ctx ends.
// hear has to pass the news on to [View.Hear], and may get one twice.
func (v *View) Follow(ctx context.Context, broker Watcher, scope Scope, hear func(client.News)) error {
	v.expect(scope.Named)
	if scope.Others {
		err := broker.Watch(ctx, api.AnyDevice, hear)
		if err != nil && len(scope.Named) == 0 {
			return err
		}
		// A broker may refuse a wildcard, and still grant the names.
		if err == nil && v.Settle(ctx) != nil {
			return ctx.Err()
		}
	}
	// A wildcard is much cheaper than many names, but some brokers send it nothing that they have stored.
	unheard := slices.DeleteFunc(sortedSet(scope.Named), v.hasHeardStored)
	if len(unheard) == 0 {
		return nil
	}
	if err := broker.WatchDevices(ctx, unheard, hear); err != nil {
		return err
	}
	return v.Settle(ctx)
}

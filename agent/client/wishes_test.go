package client_test

import (
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"sync"
	"testing"

	"apdugate/agent/api"
	"apdugate/agent/client"
	"apdugate/agent/sandbox"
)

// wishRelay passes connections on to a broker, but none while it is locked.
type wishRelay struct {
	sync.Mutex
	latest net.Conn
}

func (r *wishRelay) serve(listener net.Listener, broker string) {
	for near, err := listener.Accept(); err == nil; near, err = listener.Accept() {
		r.Lock()
		r.latest = near
		r.Unlock()
		far, err := net.Dial("tcp", broker)
		if err != nil {
			return
		}
		for _, ends := range [][2]net.Conn{{near, far}, {far, near}} {
			go func() {
				_, _ = io.Copy(ends[0], ends[1])
				ends[0].Close()
			}()
		}
	}
}

func TestWishesOfManyGatewaysAreFollowedAcrossAnOutage(t *testing.T) {
	t.Parallel()
	box, other := startBox(t, sandbox.Options{})
	defer other.Close()
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	defer listener.Close()
	var relay wishRelay
	go relay.serve(listener, strings.TrimPrefix(box.Broker, "mqtt://"))
	isLinked := make(chan bool, 16)
	operator := must(client.Dial(t.Context(), client.Options{
		Brokers: []string{"mqtt://" + listener.Addr().String()}, Name: "operator",
		OnLink: func(err error) { isLinked <- err == nil },
	}))
	defer operator.Close()

	var devices []api.Device
	for number := range 70 { // more than NATS grants with QoS 1
		devices = append(devices, api.Device(fmt.Sprint("gw-", number)))
	}
	heard := make(chan client.Wish, 2*len(devices))
	watch := must(operator.WatchWishes(t.Context(), devices, func(wish client.Wish) { heard <- wish }))
	for _, device := range devices {
		check(operator.Desire(t.Context(), device, &api.Desired{URL: "first"}))
		if len(heard) != 1 || (<-heard).Device != device {
			t.Fatalf("the wish of %s was not heard once", device)
		}
	}

	relay.Lock()
	relay.latest.Close()
	<-isLinked
	check(other.Desire(t.Context(), "gw-1", nil))
	check(other.Desire(t.Context(), "gw-2", &api.Desired{URL: "second"}))
	relay.Unlock()
	check(watch.CatchUp(t.Context()))
	var got []string
	for len(heard) > 0 {
		wish := <-heard
		got = append(got, fmt.Sprintf("%s gone=%t stored=%t", wish.Device, wish.Desired == nil, wish.Stored))
	}
	if !slices.Equal(got, []string{"gw-2 gone=false stored=false", "gw-1 gone=true stored=false"}) {
		t.Errorf("got %q", got)
	}
}

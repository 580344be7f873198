package seacl

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strings"
	"sync"
	"time"

	"apdugate/drivers"
	"apdugate/drivers/internal/sleep"
)

const (
	// maxClients bounds connections, with or without a name.
	maxClients = 16
	// lookEvery is the pause before an empty reader is asked again, and before another try to listen.
	lookEvery = time.Second
)

// Driver is a server whose clients appear as readers, named "NAME: " and then as the client names its reader.
type Driver struct {
	name   string
	listen func(context.Context) (net.Listener, error)
}

// New returns a driver that listens on a TCP address.
func New(name, address string) *Driver {
	return NewOn(name, func(ctx context.Context) (net.Listener, error) {
		return new(net.ListenConfig).Listen(ctx, "tcp", address)
	})
}

// NewOn is [New] for any kind of listener.
func NewOn(name string, listen func(context.Context) (net.Listener, error)) *Driver {
	return &Driver{name, listen}
}

// Watch implements [drivers.Driver].
func (d *Driver) Watch(ctx context.Context, report func(drivers.Event)) {
	desk := &desk{
		prefix: d.name + ": ",
		report: report,
		taken:  map[string]bool{},
		places: make(chan struct{}, maxClients),
	}
	defer desk.clients.Wait()
	for fault := ""; ctx.Err() == nil; sleep.For(ctx, lookEvery) {
		listener, err := d.listen(ctx)
		if err == nil {
			fault = ""
			desk.tell(drivers.Event{Kind: drivers.Ready})
			err = desk.admit(ctx, listener)
		}
		if ctx.Err() == nil && err.Error() != fault {
			fault = err.Error()
			desk.tell(drivers.Event{Kind: drivers.Fault, Err: fmt.Errorf("seacl reader %q: %w", d.name, err)})
		}
	}
}

// desk takes clients in.
type desk struct {
	prefix  string
	clients sync.WaitGroup
	places  chan struct{}

	mu     sync.Mutex
	report func(drivers.Event)
	taken  map[string]bool
}

func (d *desk) tell(event drivers.Event) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.report(event)
}

func (d *desk) admit(ctx context.Context, listener net.Listener) error {
	defer listener.Close()
	defer context.AfterFunc(ctx, func() { listener.Close() })()
	for {
		conn, err := listener.Accept()
		if err != nil {
			return err
		}
		select {
		case d.places <- struct{}{}:
			d.clients.Go(func() {
				defer func() { <-d.places }()
				d.serve(ctx, conn)
			})
		default:
			conn.Close()
		}
	}
}

func (d *desk) serve(ctx context.Context, conn net.Conn) {
	peer, err := Accept(ctx, conn)
	if err != nil {
		return
	}
	defer peer.Close()
	if strings.HasPrefix(peer.Name, EventsPrefix) { // it has no card
		return
	}
	name := d.attach(strings.TrimPrefix(strings.TrimPrefix(peer.Name, ContactPrefix), ContactlessPrefix))
	defer func() { d.detach(name, context.Cause(peer.alive)) }()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(peer.alive, cancel)()
	for ; ctx.Err() == nil; sleep.For(ctx, lookEvery) {
		if c := findCard(ctx, peer); c != nil {
			d.tell(drivers.Event{Kind: drivers.CardInserted, Reader: name, Card: c})
			c.await(ctx)
			d.tell(drivers.Event{Kind: drivers.CardRemoved, Reader: name})
		}
	}
}

// attach never gives a name away, so that a newcomer cannot take over a reader.
func (d *desk) attach(wanted string) string {
	d.mu.Lock()
	defer d.mu.Unlock()
	wanted = fmt.Sprintf("%s%.64s", d.prefix, wanted)
	name := wanted
	for n := 2; d.taken[name]; n++ {
		name = fmt.Sprintf("%s #%d", wanted, n)
	}
	d.taken[name] = true
	d.report(drivers.Event{Kind: drivers.ReaderAttached, Reader: name})
	return name
}

func (d *desk) detach(name string, cause error) {
	if errors.Is(cause, ErrClientClosed) {
		cause = nil
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	delete(d.taken, name)
	d.report(drivers.Event{Kind: drivers.ReaderDetached, Reader: name, Err: cause})
}

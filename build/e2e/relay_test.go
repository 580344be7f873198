//go:build e2e

package e2e

import (
	"math/rand/v2"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// lineRelay is a poor line in front of a TCP port. All its connections share its speed.
type lineRelay struct {
	up, down direction
	// latency delays each piece without slowing the line.
	latency time.Duration
	// hoards has it take all bytes at once, as a proxy with large buffers does. The sender then sees no progress.
	hoards bool
	// stallEvery and cutEvery are mean numbers of bytes: between stalls, as a lost segment causes, and between resets.
	stallEvery, cutEvery int

	connections, cuts atomic.Int32
	mu                sync.Mutex
	random            *rand.Rand
}

type direction struct {
	rate int // bytes a second; zero is unlimited
	free time.Time
}

type piece struct {
	data []byte
	due  time.Time
}

// listen returns the address that leads to target.
func (r *lineRelay) listen(t *testing.T, target string) string {
	r.random = rand.New(rand.NewPCG(1, 2))
	listener := must(new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0"))
	t.Cleanup(func() { listener.Close() })
	go func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			far, err := new(net.Dialer).DialContext(t.Context(), "tcp", target)
			if err != nil {
				near.Close()
				continue
			}
			r.connections.Add(1)
			go r.carry(near, far, &r.up)
			go r.carry(far, near, &r.down)
		}
	}()
	_, port, _ := net.SplitHostPort(listener.Addr().String())
	return "localhost:" + port
}

func (r *lineRelay) carry(from, to net.Conn, way *direction) {
	room := 8
	if r.hoards {
		room = 1 << 16
	}
	pieces := make(chan piece, room)
	go func() {
		defer close(pieces)
		for {
			data := make([]byte, 1400)
			n, err := from.Read(data)
			if err != nil {
				return
			}
			pieces <- piece{data[:n], time.Now().Add(r.latency)}
		}
	}()
	for p := range pieces {
		time.Sleep(time.Until(p.due))
		wait, cut := r.cross(way, len(p.data))
		time.Sleep(wait)
		if cut {
			r.cuts.Add(1)
			break
		}
		if _, err := to.Write(p.data); err != nil {
			break
		}
	}
	from.Close()
	to.Close()
	for range pieces {
		continue
	}
}

func (r *lineRelay) cross(way *direction, size int) (wait time.Duration, cut bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if way.rate > 0 {
		if way.free.Before(time.Now().Add(-20 * time.Millisecond)) { // less is a sleep that overran
			way.free = time.Now()
		}
		way.free = way.free.Add(time.Duration(size) * time.Second / time.Duration(way.rate))
		wait = time.Until(way.free)
	}
	if r.stallEvery > 0 && r.random.IntN(r.stallEvery) < size {
		wait += 300 * time.Millisecond
	}
	return wait, r.cutEvery > 0 && r.random.IntN(r.cutEvery) < size
}

//go:build e2e

package e2e

import (
	"bytes"
	"context"
	"encoding/json"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/client"
	"apdugate/drivers/sim"
	"apdugate/scenario/devpki"
	"apdugate/scenario/sign"
)

var (
	faultCount   = flag.Int("faults", 22, "how many faults TestFaults injects")
	sessionCount = flag.Int("sessions", 200, "how many sessions TestFaults has to see through at least")
	faultSeed    = flag.Uint64("seed", 1, "which faults those are, and what the producers do")
)

// recoveryLimit is how soon after a fault's end each card has to have served a whole session.
const recoveryLimit = 5 * time.Second

// rig is a gateway with two cards and four producers, and the means to break each part.
type rig struct {
	*site
	random *rand.Rand
	judge  *judge
	proxy  *proxy

	broker, pcscd, gateway *process
	cards                  [2]*witness
	pull                   [2]func()
	ca                     *devpki.Identity
	ocspURL                string
	ocspAway               atomic.Bool
	killed                 []time.Time // by the gateway's life
	owed                   []api.Event // seen in the spool

	currentSigner    atomic.Pointer[sign.Signer]
	sessionNumber    atomic.Uint32
	finished, broken atomic.Int64
	saidNotRun       sync.Map // from a mark to the error that said so
	servedSince      sync.Map // from a reader to when its latest whole session began
}

func (r *rig) noteSession(reader string, began time.Time) {
	r.finished.Add(1)
	r.servedSince.Store(reader, began)
}

func newRig(t *testing.T) *rig {
	r := &rig{site: newSite(t), random: rand.New(rand.NewPCG(*faultSeed, 0)), judge: &judge{ran: map[mark]bool{}}}
	r.ca = must(devpki.Load(r.path("pki/signer-ca")))
	responder := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		if r.ocspAway.Load() {
			panic(http.ErrAbortHandler)
		}
		(&devpki.Responder{CA: r.ca}).ServeHTTP(w, request)
	}))
	t.Cleanup(responder.Close)
	r.ocspURL = responder.URL
	r.changeSigner()
	return r
}

// changeSigner makes the gateway's cached answer useless.
func (r *rig) changeSigner() {
	signer := must(r.ca.Issue(devpki.Signer("signer", r.ocspURL)))
	r.currentSigner.Store(must(sign.New(signer.Chain(), signer.Key)))
}

func (r *rig) insertCard(slot int) {
	r.cards[slot] = &witness{Card: must(sim.NewEGK()), judge: r.judge}
	r.pull[slot] = insert(r.t, slot, r.cards[slot])
}

func (r *rig) startPCSCD() {
	r.pcscd = startPCSCD(r.t)
	r.insertCard(0)
	r.insertCard(1)
}

// startProducers returns a function that stops them.
func (r *rig) startProducers(dial func(name string) *client.Client, devices ...api.Device) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	for i, name := range []string{"practice", "practice", "pharmacy", "pharmacy"} {
		p := &producer{rig: r, client: dial(name), device: devices[i%len(devices)], user: fmt.Sprint("user", i), random: rand.New(rand.NewPCG(*faultSeed, uint64(i+1)))}
		running.Go(func() { p.run(ctx) })
	}
	stop = func() {
		cancel()
		running.Wait()
	}
	r.t.Cleanup(stop)
	return stop
}

func (r *rig) awhile(most time.Duration) time.Duration {
	return time.Duration(r.random.Int64N(int64(most)))
}

type fault struct {
	name   string
	inject func()
}

// faults each return when they are over.
func (r *rig) faults() []fault {
	return []fault{
		{"broker killed", func() {
			r.broker.stop(syscall.SIGKILL)
			time.Sleep(r.awhile(time.Second))
			r.broker = r.startBroker("log_type all", "")
		}},
		{"link cut", func() {
			r.proxy.cut(true)
			time.Sleep(r.awhile(time.Second))
			r.proxy.cut(false)
		}},
		{"link stalled", func() {
			r.proxy.stall.Lock()
			time.Sleep(r.awhile(2 * time.Second))
			r.proxy.stall.Unlock()
		}},
		{"requests repeated and reordered", func() {
			for range 5 {
				r.proxy.shuffle(r.awhile(300*time.Millisecond), r.random)
			}
		}},
		{"pcscd killed", func() {
			r.pcscd.stop(syscall.SIGKILL)
			r.pull[0]()
			r.pull[1]()
			time.Sleep(r.awhile(time.Second))
			r.startPCSCD()
		}},
		{"card pulled", func() {
			slot := r.random.IntN(2)
			r.pull[slot]()
			time.Sleep(500*time.Millisecond + r.awhile(time.Second))
			r.cards[slot].last = mark{} // it has lost its power
			r.pull[slot] = insert(r.t, slot, r.cards[slot])
		}},
		{"card swapped", func() {
			slot := r.random.IntN(2)
			r.pull[slot]()
			time.Sleep(500 * time.Millisecond) // pcscd looks at a virtual reader every 400 ms, and loses track of a quicker hand
			r.insertCard(slot)
		}},
		{"card mute", func() {
			card := r.cards[r.random.IntN(2)]
			card.muted.Lock()
			time.Sleep(r.awhile(2 * time.Second))
			card.muted.Unlock()
		}},
		{"OCSP away", func() {
			r.ocspAway.Store(true)
			r.changeSigner()
			time.Sleep(r.awhile(time.Second))
			r.ocspAway.Store(false)
		}},
		{"agent killed", r.restartGateway},
		{"agent killed in an outage", func() {
			r.proxy.cut(true)
			slot := r.random.IntN(2)
			r.pull[slot]()
			time.Sleep(500 * time.Millisecond)
			r.oweSpooledEvents()
			r.insertCard(slot)
			r.restartGateway()
			r.proxy.cut(false)
		}},
	}
}

func (r *rig) restartGateway() {
	r.gateway.stop(syscall.SIGKILL)
	r.killed = append(r.killed, time.Now())
	r.proxy.locked(func() { r.proxy.life++ })
	time.Sleep(r.awhile(time.Second))
	r.gateway = r.launch("apdugate run --config gateway.toml")
}

// oweSpooledEvents waits until a card's removal is on disk, and notes all that is there.
func (r *rig) oweSpooledEvents() {
	for line := range bytes.Lines(r.awaitSpooled(api.CardRemoved)) {
		var event api.Event
		if _, record, _ := bytes.Cut(line, []byte(" ")); json.Unmarshal(record, &event) == nil {
			r.owed = append(r.owed, event)
		}
	}
}

// awaitService returns how long it took until each reader had served a session from its start to its end.
func (r *rig) awaitService(after string, readers ...string) time.Duration {
	r.t.Helper()
	since := time.Now()
	eventually(r.t, "sessions on every card, after: "+after, func() bool {
		return !slices.ContainsFunc(readers, func(reader string) bool {
			began, _ := r.servedSince.LoadOrStore(reader, time.Time{})
			return !began.(time.Time).After(since)
		})
	})
	return time.Since(since)
}

// TestFaults is short by default. docs/guarantees.md has the long run.
func TestFaults(t *testing.T) {
	r := newRig(t)
	r.broker, r.proxy = r.startBroker("log_type all", ""), r.startProxy()
	r.startPCSCD()
	r.configure("mqtts://localhost:8883", r.proxy.address, "[trust]", "[cards]\ntimeout = '1s'\nsession_timeout = '10s'\n[trust]")
	r.gateway = r.launch("apdugate run --config gateway.toml")
	stop := r.startProducers(func(name string) *client.Client { return r.dialAs(name, replyPatience) }, gw01.Device)
	readers := []string{"Virtual PCD 00 00", "Virtual PCD 00 01"}
	r.awaitService("the start", readers...)

	faults, recoveries := r.faults(), map[string][]time.Duration{}
	for i := 0; i < *faultCount && !t.Failed(); i++ {
		if i%len(faults) == 0 {
			r.random.Shuffle(len(faults), func(i, j int) { faults[i], faults[j] = faults[j], faults[i] })
		}
		f := faults[i%len(faults)]
		time.Sleep(r.awhile(300 * time.Millisecond))
		f.inject()
		took := r.awaitService(f.name, readers...)
		if recoveries[f.name] = append(recoveries[f.name], took); took > recoveryLimit {
			t.Errorf("after fault %d, %s, the gateway served again only in %v", i, f.name, took)
		}
	}
	for r.finished.Load() < int64(*sessionCount) && !t.Failed() {
		r.awaitService("the last fault", readers...)
	}
	stop()
	practice := r.dial()
	eventually(t, "the cards to be free", func() bool {
		cards, err := practice.Cards(t.Context(), gw01)
		return err == nil && !slices.ContainsFunc(cards, func(card api.Card) bool { return card.Locked })
	})
	r.gateway.stop(syscall.SIGTERM)
	r.verdict()
	r.checkOutcomes()
	r.checkEvents()
	for _, name := range slices.Sorted(maps.Keys(recoveries)) {
		took := slices.Sorted(slices.Values(recoveries[name]))
		t.Logf("%-32s %3d times; served again in %4.2f s at the median, %4.2f s at worst", name, len(took), took[len(took)/2].Seconds(), took[len(took)-1].Seconds())
	}
}

func (r *rig) verdict() {
	r.judge.mu.Lock()
	defer r.judge.mu.Unlock()
	for m, err := range r.saidNotRun.Range {
		r.judge.rule(r.judge.ran[m.(mark)], "%+v ran, and its producer was told: %v", m, err)
	}
	for _, breach := range r.judge.breaches[:min(len(r.judge.breaches), 10)] {
		r.t.Error(breach)
	}
	r.t.Logf("seed %d: %d whole sessions and %d broken off; %d commands; %d breaches; the longest idle lock was %v",
		*faultSeed, r.finished.Load(), r.broken.Load(), len(r.judge.ran), len(r.judge.breaches), r.judge.longest.Round(time.Millisecond))
}

// checkOutcomes excuses only a request that came just before a kill.
func (r *rig) checkOutcomes() {
	r.proxy.mu.Lock()
	defer r.proxy.mu.Unlock()
	excused := 0
	for key, request := range r.proxy.taken {
		if len(request.replies) == 0 && key.life < len(r.killed) && r.killed[key.life].Sub(request.at) < timerSlack {
			excused++
		} else if len(request.replies) != 1 {
			r.t.Errorf("the request %q got %d different outcomes: %v", key.id, len(request.replies), slices.Collect(maps.Keys(request.replies)))
		}
	}
	r.t.Logf("%d requests taken, of which %d died with the agent", len(r.proxy.taken), excused)
}

// checkEvents wants each life's events without a gap, and in order apart from repeats.
func (r *rig) checkEvents() {
	r.proxy.mu.Lock()
	defer r.proxy.mu.Unlock()
	last, total := map[string]uint64{}, 0
	for _, event := range r.proxy.delivered {
		if event.Seq > last[event.BootID]+1 {
			r.t.Errorf("event %d came after %d", event.Seq, last[event.BootID])
		}
		if event.Seq > last[event.BootID] {
			last[event.BootID], total = event.Seq, total+1
		}
	}
	for _, event := range r.owed {
		if event.Seq > last[event.BootID] {
			r.t.Errorf("this was in the spool, and never came: %+v", event)
		}
	}
	if r.t.Logf("%d events from %d starts, %d of them on disk at a kill, and %d repeats", total, len(last), len(r.owed), len(r.proxy.delivered)-total); len(last) != len(r.killed)+1 {
		r.t.Errorf("the agent was killed %d times", len(r.killed))
	}
}

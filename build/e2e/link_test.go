//go:build e2e

package e2e

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"net"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"apdugate/agent"
	"apdugate/agent/client"
	"apdugate/agent/config"
	"apdugate/drivers/sim"
	"apdugate/scenario"
	"apdugate/scenario/apdu"
)

// The default takes 40 s at 64 kbit/s, which is beyond every keep-alive.
var slowSize = flag.Int("slow-size", 230_000, "how many bytes of commands or responses cross a line of 64 kbit/s")

const (
	kbit64      = 8000
	bulkyClass  = 0x80
	bulkyAnswer = 1000
)

// reading returns a scenario with so many bytes of responses, and writing one with so many of commands.
func reading(size int) scenario.Scenario7816 {
	return slices.Repeat(scenario.Scenario7816{scenario.Command{bulkyClass, 0xB0, 0, 0}}, size/(bulkyAnswer+2))
}

func writing(size int) scenario.Scenario7816 {
	command := append(scenario.Command{bulkyClass, 0xD6, 0, 0, 0, 0x03, 0xE8}, make([]byte, 1000)...)
	return slices.Repeat(scenario.Scenario7816{command}, size/len(command))
}

// bulkyCard is an eGK that also answers those.
type bulkyCard struct {
	sim.Card
	commands *atomic.Int32
}

func (c bulkyCard) Process(ctx context.Context, command []byte) []byte {
	if command[0] != bulkyClass {
		return c.Card.Process(ctx, command)
	}
	c.commands.Add(1)
	if command[1] == 0xB0 {
		return apdu.NewResponse(make([]byte, bulkyAnswer), 0x9000)
	}
	return apdu.NewResponse(nil, 0x9000)
}

// testBroker is a real broker on a port of its own, so that several can run at once.
type testBroker struct {
	name, scheme string
	// start takes the limit for packets.
	start func(s *site, port, limit int)
}

func startMosquittoWith(protocol string) func(*site, int, int) {
	return func(s *site, port, limit int) {
		// Mosquitto 2.0 does not start with a WebSocket listener alone.
		s.startBroker("listener 8883", fmt.Sprintf("listener %d 127.0.0.1\nlistener %d\nprotocol %s", port+1000, port, protocol),
			fmt.Sprint("max_packet_size ", shippedLimit), fmt.Sprint("max_packet_size ", limit))
	}
}

func testBrokers(t *testing.T) []testBroker {
	node := natsProgram(t)
	startNATS := func(s *site, port, limit int) {
		const settings = "server_name: one\nlisten: 127.0.0.1:-1\nmax_payload: %d\nwrite_deadline: 10m\n" +
			"jetstream { store_dir: nats }\nmqtt { listen: 127.0.0.1:%d, ack_wait: 10m }\n"
		s.write("nats.conf", fmt.Sprintf(settings, limit, port))
		s.launch(node + " nats.conf").await("Server is ready")
	}
	return []testBroker{
		{"Mosquitto", "mqtts", startMosquittoWith("mqtt")},
		{"Mosquitto over WebSocket", "wss", startMosquittoWith("websockets")},
		{"NATS", "mqtt", startNATS},
	}
}

// lineSite has the agent in this process, with a card in each of two readers, and a relay on its line.
type lineSite struct {
	*site
	broker   testBroker
	address  string
	commands atomic.Int32
	log      lockedLog
	offline  atomic.Int32
	practice *client.Client
	pharmacy *client.Client
}

type lockedLog struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (l *lockedLog) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *lockedLog) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String()
}

var lastLinePort atomic.Int32

func newLineSite(t *testing.T, broker testBroker, limit int) *lineSite {
	port := 21000 + int(lastLinePort.Add(1))
	s := &lineSite{site: newSite(t), broker: broker, address: fmt.Sprint("localhost:", port)}
	broker.start(s.site, port, limit)
	eventually(t, "the broker's port", func() bool {
		conn, err := new(net.Dialer).DialContext(t.Context(), "tcp", s.address)
		return err == nil && conn.Close() == nil
	})
	s.practice = s.dialAt(s.address, "practice", 20*time.Minute)
	s.pharmacy = s.dialAt(s.address, "pharmacy", patience)
	return s
}

func (s *lineSite) dialAt(address, name string, timeout time.Duration) *client.Client {
	brokers := []string{s.broker.scheme + "://" + address}
	return s.connect(client.Options{Brokers: brokers, Name: name, TLS: s.tlsOf(name), Timeout: timeout})
}

func (s *lineSite) startAgent(relay *lineRelay) {
	s.configure("mqtts://localhost:8883", s.broker.scheme+"://"+relay.listen(s.t, s.address), "[trust]", "[trust]\nocsp = 'off'",
		`["w1"]`, "['w1']\nreaders = ['front']", `["w2"]`, "['w2']\nreaders = ['back']")
	options := agent.Options{Logger: slog.New(slog.NewTextHandler(&s.log, nil))}
	for _, name := range []string{"front", "back"} {
		reader := sim.NewReader(name)
		reader.Insert(bulkyCard{must(sim.NewEGK()), &s.commands})
		options.Drivers = append(options.Drivers, reader)
	}
	gateway := must(agent.New(must(config.Load(s.path("gateway.toml"))), options))
	var running sync.WaitGroup
	running.Go(func() { gateway.Run(s.t.Context()) })
	s.t.Cleanup(func() {
		running.Wait()
		if s.t.Failed() {
			s.t.Log(s.log.String())
		}
	})
	eventually(s.t, "the card", func() bool {
		cards, _ := s.pharmacy.Cards(s.t.Context(), gw01)
		return len(cards) > 0
	})
	must(0, s.pharmacy.Watch(s.t.Context(), gw01.Device, func(news client.News) {
		if news.Status != nil && !news.Status.Online {
			s.offline.Add(1)
		}
	}))
}

// whileServingAnother has the pharmacy run sessions of 10 s on its own card until work is done.
func (s *lineSite) whileServingAnother(work func()) {
	var other sync.WaitGroup
	done := make(chan struct{})
	other.Go(func() {
		for {
			session, err := s.pharmacy.Open(s.t.Context(), gw01, s.signer(), client.SessionOptions{})
			if err == nil {
				_, err = session.Finish(s.t.Context(), readGDO)
			}
			if err != nil {
				s.t.Errorf("the other client got: %v", err)
			}
			select {
			case <-done:
				return
			case <-time.After(4 * time.Second):
			}
		}
	})
	defer other.Wait()
	defer close(done)
	work()
}

func (s *lineSite) wantWhole(c *client.Client, elements scenario.Scenario7816) {
	s.t.Helper()
	began := time.Now()
	results, err := s.open(c, gw01).Finish(s.t.Context(), elements)
	s.t.Logf("it took %v", time.Since(began).Round(time.Second))
	if err != nil || len(results) != len(elements) || int(s.commands.Load()) != len(elements) {
		s.t.Errorf("of %d commands %d ran, with %d responses: %v", len(elements), s.commands.Load(), len(results), err)
	}
}

func (s *lineSite) wantNoOutage() {
	s.t.Helper()
	if s.offline.Load() > 0 || strings.Contains(s.log.String(), "no connection") {
		s.t.Error("the gateway was offline")
	}
}

// atOnce runs subtests that mostly wait, beyond the limit of t.Parallel.
type atOnce struct {
	t *testing.T
	sync.WaitGroup
}

func (a *atOnce) run(name string, test func(t *testing.T)) { a.Go(func() { a.t.Run(name, test) }) }

const shippedLimit = 4 << 20

func TestSlowLineCarriesLargeMessages(t *testing.T) {
	t.Parallel()                   // it has ports of its own
	const largestRequest = 770_000 // in base64, with its signature
	all := atOnce{t: t}
	defer all.Wait()
	brokers := testBrokers(t)
	all.run("a router with a long queue", keepsARoutersQueueShort)
	all.run("a router that loses packets", crossesARouterThatLosesPackets)
	for _, broker := range brokers {
		for name, relay := range map[string]*lineRelay{
			"reply":                 {up: direction{rate: kbit64}, latency: 50 * time.Millisecond, stallEvery: 30_000},
			"reply, behind a proxy": {up: direction{rate: kbit64}, hoards: true},
		} {
			all.run(broker.name+"/"+name, func(t *testing.T) {
				s := newLineSite(t, broker, shippedLimit)
				s.startAgent(relay)
				s.whileServingAnother(func() { s.wantWhole(s.practice, reading(*slowSize)) })
				s.wantNoOutage()
			})
		}
		// Each takes a third of the session's time span, so copies that repeats have asked for would end it.
		for name, gatewayIsSlow := range map[string]bool{"middling replies": true, "middling replies to a slow client": false} {
			all.run(broker.name+"/"+name, func(t *testing.T) {
				s := newLineSite(t, broker, shippedLimit)
				gatewayLine, clientLine := &lineRelay{}, &lineRelay{}
				if gatewayIsSlow {
					gatewayLine.up.rate = kbit64
				} else {
					clientLine.down.rate = kbit64
				}
				s.startAgent(gatewayLine)
				c := s.dialAt(clientLine.listen(t, s.address), "practice", patience)
				session := must(c.Open(t.Context(), gw01, s.signer(), client.SessionOptions{}))
				for range 6 {
					if _, err := session.Run(t.Context(), reading(22_000)); err != nil {
						t.Fatal(err)
					}
				}
			})
		}
		all.run(broker.name+"/request", func(t *testing.T) {
			s := newLineSite(t, broker, shippedLimit)
			s.startAgent(&lineRelay{down: direction{rate: kbit64}})
			// The request takes longer than any session lasts, so it is refused. What counts is that it arrives.
			_, err := s.open(s.practice, gw01).Finish(t.Context(), writing(min(*slowSize, largestRequest)))
			if !errors.Is(err, scenario.CodeTooLate) {
				t.Errorf("got %v", err)
			}
			must(s.pharmacy.Cards(t.Context(), gw01)) // no copies of it are in the way
			s.wantNoOutage()
		})
		all.run(broker.name+"/the client's own line", func(t *testing.T) {
			s := newLineSite(t, broker, shippedLimit)
			s.startAgent(&lineRelay{})
			slow := &lineRelay{down: direction{rate: kbit64}}
			s.wantWhole(s.dialAt(slow.listen(t, s.address), "practice", 15*time.Second), reading(*slowSize))
			if slow.connections.Load() != 1 {
				t.Error("the client lost its connection")
			}
		})
	}
}

// limitingBrokers leaves out WebSocket, to which Mosquitto 2.0.11 applies no packet limit.
func limitingBrokers(t *testing.T) []testBroker {
	return slices.DeleteFunc(testBrokers(t), func(b testBroker) bool { return b.scheme == "wss" })
}

func TestReplyOverThePacketLimitBecomes9002(t *testing.T) {
	all := atOnce{t: t}
	defer all.Wait()
	for _, broker := range limitingBrokers(t) {
		for limit, size := range map[int]int{131072: 200_000, 8192: 10_000} {
			all.run(fmt.Sprint(broker.name, "/", limit), func(t *testing.T) {
				s := newLineSite(t, broker, limit)
				s.startAgent(&lineRelay{})
				ctx, cancel := context.WithTimeout(t.Context(), 15*time.Second)
				defer cancel()
				s.whileServingAnother(func() {
					_, err := s.open(s.practice, gw01).Run(ctx, reading(size))
					if !errors.Is(err, scenario.CodeResultTooLarge) || !errors.Is(err, client.ErrInDoubt) {
						t.Fatalf("got %v", err)
					}
				})
				if must(s.practice.Cards(t.Context(), gw01))[0].Locked || int(s.commands.Load()) != len(reading(size)) {
					t.Errorf("the card is still locked, or has run %d commands", s.commands.Load())
				}
				if limit > 32<<10 {
					s.wantNoOutage()
				}
			})
		}
	}
}

func TestRequestOverThePacketLimitFailsAlone(t *testing.T) {
	all := atOnce{t: t}
	defer all.Wait()
	for _, broker := range limitingBrokers(t) {
		all.run(broker.name, func(t *testing.T) {
			s := newLineSite(t, broker, 131072)
			s.startAgent(&lineRelay{})
			ctx, cancel := context.WithTimeout(t.Context(), 15*time.Second)
			defer cancel()
			session := s.open(s.practice, gw01)
			if _, err := session.Run(ctx, writing(200_000)); !strings.Contains(fmt.Sprint(err), "packet limit") {
				t.Fatalf("got %v", err)
			}
			must(0, session.Close(t.Context()))
			s.wantWhole(s.practice, reading(2000))
		})
	}
}

// Each scenario has one outcome: all its responses, or an error that says what is in doubt.
func TestLossyLineWedgesNothing(t *testing.T) {
	all := atOnce{t: t}
	defer all.Wait()
	for _, broker := range testBrokers(t) {
		all.run(broker.name, func(t *testing.T) {
			s := newLineSite(t, broker, shippedLimit)
			s.startAgent(&lineRelay{stallEvery: 200_000, cutEvery: 150_000})
			practice := s.dialAt(s.address, "practice", patience)
			whole, refused := 0, 0
			for i := 0; whole < 3 || refused < 1; i++ {
				elements := reading([]int{3000, 60_000, 1_000_000}[i%3])
				s.commands.Store(0)
				results, err := s.open(practice, gw01).Finish(t.Context(), elements)
				switch {
				case int(s.commands.Load()) != len(elements) || i > 30:
					t.Fatalf("scenario %d: of %d commands %d ran: %v", i, len(elements), s.commands.Load(), err)
				case err == nil && len(results) == len(elements):
					whole++
				case errors.Is(err, scenario.CodeResultTooLarge) && errors.Is(err, client.ErrInDoubt):
					refused++
				default:
					t.Fatalf("scenario %d: %v", i, err)
				}
			}
		})
	}
}

// At 64 kbit/s it would take five minutes, and come again with each connection.
func TestUselessRequestDoesNotBlockASlowLine(t *testing.T) {
	all := atOnce{t: t}
	defer all.Wait()
	for name, flags := range map[string]string{"over the limit": "", "retained": " --retain"} {
		all.run(name, func(t *testing.T) {
			s := newLineSite(t, testBroker{"Mosquitto", "mqtts", startMosquittoWith("mqtt")}, shippedLimit)
			login := strings.ReplaceAll(asUser("practice"), "8883", strings.TrimPrefix(s.address, "localhost:"))
			s.run(`printf '{"id": "huge", "signedScenario": "' >huge; truncate -s 2200K huge`)
			publish := "mosquitto_pub -t apdugate/gw-01/request/practice -f huge" + flags + login
			if flags != "" {
				s.run(publish)
			}
			s.startAgent(&lineRelay{down: direction{rate: kbit64}})
			if flags == "" {
				replies := s.launch("stdbuf -oL mosquitto_sub -d -t apdugate/gw-01/reply/practice" + login)
				replies.await("SUBACK")
				s.run(publish)
				replies.await(`"id":"huge"`, `"code":4000`)
			}
			must(s.open(s.pharmacy, gw01).Finish(t.Context(), readGDO))
			if said := s.log.String(); !strings.Contains(said, "blocks the line") || strings.Contains(said, "not listening") != (flags != "") {
				t.Error("the log does not say what happened")
			}
		})
	}
}

// Over a line with any delay, a retained status can cross the end of its subscription.
func TestFrequentStatusLeavesTheClientItsHearing(t *testing.T) {
	s := newLineSite(t, testBroker{"Mosquitto", "mqtts", startMosquittoWith("mqtt")}, shippedLimit)
	s.startAgent(&lineRelay{})
	delayed := &lineRelay{latency: 25 * time.Millisecond}
	far := s.dialAt(delayed.listen(t, s.address), "practice", 10*time.Second)
	var locks atomic.Int32
	must(0, far.Watch(t.Context(), gw01.Device, func(news client.News) {
		if news.Status != nil && !news.Stored {
			locks.Add(1)
		}
	}))
	changing, stop := context.WithCancel(t.Context())
	var other sync.WaitGroup
	other.Go(func() {
		for changing.Err() == nil {
			must(s.open(s.pharmacy, gw01).Finish(t.Context(), readGDO))
			time.Sleep(10 * time.Millisecond)
		}
	})
	for i := range 40 {
		if _, err := far.Status(t.Context(), gw01.Device); err != nil {
			t.Errorf("call %d: %v", i+1, err)
			break
		}
	}
	stop()
	other.Wait()
	before := locks.Load()
	s.wantWhole(far, reading(2000))
	eventually(t, "the watch", func() bool { return locks.Load() > before })
}

//go:build e2e && bench

package e2e

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/client"
	"apdugate/scenario/certs"
	"apdugate/scenario/envelope"
	"apdugate/scenario/trust"
)

func TestMeasureLatency(t *testing.T) {
	const rounds, warmUp = 5000, 200
	s := withFloor(t)
	practice := s.dial()
	requests := presigned(s.signer(), s.open(practice, gw01), warmUp+rounds, slices.Repeat(readGDO, 10))
	practice.Close()
	caller := s.newCaller("localhost:8883")
	var ours, floor timings
	for _, request := range requests {
		var reply []byte
		payload := must(json.Marshal(request))
		if ours.time(func() { reply = caller.call("gw-01", payload) }); !bytes.Contains(reply, []byte(`"OK"`)) {
			t.Fatalf("got %s", reply)
		}
		payload = floorRequest(10, len(payload), len(reply))
		floor.time(func() { caller.call("gw-02", payload) })
	}
	ours, floor = ours[warmUp:], floor[warmUp:]
	compare("10 commands beside the floor, median", ours.quantile(0.5), floor.quantile(0.5), 1.3)
	compare("10 commands beside the floor, p99", ours.quantile(0.99), floor.quantile(0.99), 2)
}

func TestMeasureStockBroker(t *testing.T) {
	const rounds = 2000
	s := newBenchSite(t)
	startPCSCD(t)
	s.launch("apdugatectl sim")
	s.launch("apdugatectl sim --vpcd 127.0.0.1:35964")
	for _, scheme := range []string{"mqtt", "mqtts"} {
		var clients [2]*client.Client
		var requests [2][]api.Request
		var running []*process
		for i, tuning := range []string{"", "set_tcp_nodelay true\n"} {
			broker := fmt.Sprintf("%s://localhost:%d", scheme, 9000+i)
			settings := fmt.Sprintf("user root\nallow_anonymous true\n%slistener %d\n", tuning, 9000+i)
			if scheme == "mqtts" {
				settings += "cafile pki/broker-ca.pem\ncertfile pki/broker.pem\nkeyfile pki/broker.key\n"
			}
			s.write("stock.conf", settings)
			mosquitto := s.launch("mosquitto -c stock.conf")
			mosquitto.await("running")
			s.configure("mqtts://localhost:8883", broker, "control.sock", fmt.Sprint(i, ".sock"), "[trust]", fmt.Sprintf("[[reader]]\ndriver = 'pcsc'\nmatch = '00 0%d'\n[trust]", i))
			running = append(running, s.launch(s.program+" run --config gateway.toml"), mosquitto)
			clients[i] = s.connect(client.Options{Brokers: []string{broker}, Name: "practice", TLS: s.tlsOf("practice")})
			eventually(t, "the card", func() bool { return len(must(clients[i].Cards(t.Context(), gw01))) > 0 })
			requests[i] = presigned(s.signer(), s.open(clients[i], gw01), rounds, slices.Repeat(readGDO, 10))
		}
		var took [2]timings
		for round := range 2 * rounds {
			i := round % 2
			took[i].time(func() { must(clients[i].Do(t.Context(), gw01.Device, requests[i][round/2])) })
		}
		compare("stock beside nodelay, "+scheme+", median", took[0].quantile(0.5), took[1].quantile(0.5), 1.2)
		compare("stock beside nodelay, "+scheme+", p99", took[0].quantile(0.99), took[1].quantile(0.99), 1.2)
		for _, p := range running {
			p.stop(syscall.SIGTERM)
		}
	}
}

// farAway leads to the broker over a line with this round trip.
func farAway(t *testing.T, roundTrip time.Duration) (address string) {
	type chunk struct {
		due  time.Time
		data []byte
	}
	carry := func(from, to net.Conn) {
		line := make(chan chunk, 1024)
		defer close(line)
		go func() {
			defer to.Close()
			for c := range line {
				time.Sleep(time.Until(c.due))
				_, _ = to.Write(c.data)
			}
		}()
		for buffer := make([]byte, 64<<10); ; {
			n, err := from.Read(buffer)
			if err != nil {
				return
			}
			line <- chunk{time.Now().Add(roundTrip / 2), bytes.Clone(buffer[:n])}
		}
	}
	listener := must(new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0"))
	t.Cleanup(func() { listener.Close() })
	go func() {
		for near, err := listener.Accept(); err == nil; near, err = listener.Accept() {
			far := must(new(net.Dialer).DialContext(t.Context(), "tcp", "localhost:8883"))
			go carry(near, far)
			go carry(far, near)
		}
	}()
	return listener.Addr().String()
}

func TestMeasureSlowLine(t *testing.T) {
	s := withFloor(t)
	address := farAway(t, 50*time.Millisecond)
	for _, c := range []struct {
		scenarios []int
		target    float64
	}{{[]int{2, 3, 3, 3}, 2}, {[]int{63}, 20}} {
		var ours, relay timings
		commands, practice := 0, s.connect(client.Options{Brokers: []string{"mqtts://" + address}, Name: "practice", TLS: s.tlsOf("practice")})
		for range 5 {
			ours.time(func() {
				session, last := s.open(practice, gw01), len(c.scenarios)-1
				for _, size := range c.scenarios[:last] {
					must(session.Run(t.Context(), slices.Repeat(readGDO, size)))
				}
				must(session.Finish(t.Context(), slices.Repeat(readGDO, c.scenarios[last])))
			})
		}
		practice.Close()
		for _, size := range c.scenarios {
			commands += size
		}
		caller := s.newCaller(address)
		for range 5 {
			relay.time(func() {
				for range commands {
					caller.call("gw-02", floorRequest(1, 5, 14))
				}
			})
		}
		caller.client.Disconnect(100)
		fmt.Printf("%-44s %8.0f ms beside %8.0f ms: %s\n", fmt.Sprintf("%d commands in %d over 50 ms, beside a relay", commands, len(c.scenarios)),
			ms(ours.quantile(0.5)), ms(relay.quantile(0.5)), atLeast(ms(relay.quantile(0.5))/ms(ours.quantile(0.5)), c.target))
	}
}

func TestMeasureVerification(t *testing.T) {
	s := newSite(t)
	for _, kind := range []struct{ name, key, speed, signing string }{
		{"P-256", "EC -pkeyopt ec_paramgen_curve:P-256", "ecdsap256", ""},
		{"P-384", "EC -pkeyopt ec_paramgen_curve:P-384", "ecdsap384", ""},
		{"brainpoolP256r1", "EC -pkeyopt ec_paramgen_curve:brainpoolP256r1", "ecdsabrp256r1", ""},
		{"brainpoolP384r1", "EC -pkeyopt ec_paramgen_curve:brainpoolP384r1", "ecdsabrp384r1", ""},
		{"RSA-2048", "RSA -pkeyopt rsa_keygen_bits:2048", "rsa2048", ""},
		{"RSA-2048 PSS", "RSA -pkeyopt rsa_keygen_bits:2048", "rsa2048", "-keyopt rsa_padding_mode:pss"},
		{"RSA-4096", "RSA -pkeyopt rsa_keygen_bits:4096", "rsa4096", ""},
	} {
		s.run(fmt.Sprintf(`for name in ca signer; do openssl genpkey -quiet -algorithm %s -out $name.key; done
			openssl req -x509 -key ca.key -subj /CN=ca -out ca.pem
			openssl req -new -key signer.key -subj /CN=signer | openssl x509 -req -CA ca.pem -CAkey ca.key -set_serial 7 -out signer.pem
			printf 'V\t491231000000Z\t\t07\tunknown\t/CN=signer\n' >index
			openssl ocsp -index index -CA ca.pem -rsigner ca.pem -rkey ca.key -issuer ca.pem -cert signer.pem -no_nonce -respout answer
			apdugatectl sign --unsigned | openssl cms -sign -binary -nodetach -outform DER -signer signer.pem -inkey signer.key %s -out signed`, kind.key, kind.signing))
		answer, signed := s.read("answer"), s.read("signed")
		responder := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { must(w.Write(answer)) }))
		var first, again timings
		for range 20 {
			verifier := must(trust.New(trust.Config{Anchors: must(certs.ReadFiles(s.path("ca.pem"))), OCSPURL: responder.URL}))
			verify := func() { must(0, must(envelope.Parse(signed, envelope.Beside{})).Verify(t.Context(), verifier)) }
			first.time(verify)
			for range 10 {
				again.time(verify)
			}
			verifier.Close()
		}
		responder.Close()
		words := strings.Fields(s.run("openssl speed -seconds 1 " + kind.speed + " 2>/dev/null"))
		fmt.Printf("verifying %-16s first %7.3f ms, again %7.3f ms; openssl's bare verification %7.3f ms\n",
			kind.name, ms(first.quantile(0.5)), ms(again.quantile(0.5)), 1000/must(strconv.ParseFloat(words[len(words)-1], 64)))
	}
}

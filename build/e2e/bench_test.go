//go:build e2e && bench

package e2e

import (
	"crypto/rand"
	"crypto/tls"
	"encoding/base64"
	"encoding/binary"
	"fmt"
	"log/slog"
	"net"
	"net/url"
	"os"
	"slices"
	"testing"
	"time"

	mqtt "github.com/eclipse/paho.mqtt.golang"

	"apdugate/agent/api"
	"apdugate/agent/client"
	"apdugate/internal/quickack"
	"apdugate/scenario"
	"apdugate/scenario/sign"
)

// The measurements of build/bench. They fail only if something does not work: a missed target is reported.

type timings []time.Duration

func (ts timings) quantile(q float64) time.Duration {
	return slices.Sorted(slices.Values(ts))[int(q*float64(len(ts)-1))]
}

func (ts *timings) time(work func()) {
	began := time.Now()
	work()
	*ts = append(*ts, time.Since(began))
}

func ms(d time.Duration) float64 { return d.Seconds() * 1000 }

func atMost(ratio, target float64) string {
	return fmt.Sprintf("%.2f (at most %g: %s)", ratio, target, map[bool]string{true: "met", false: "MISSED"}[ratio <= target])
}

func atLeast(ratio, target float64) string {
	return fmt.Sprintf("%.2f (at least %g: %s)", ratio, target, map[bool]string{true: "met", false: "MISSED"}[ratio >= target])
}

// compare prints two times, and how they stand to each other.
func compare(what string, ours, beside time.Duration, target float64) {
	fmt.Printf("%-44s %8.3f ms beside %8.3f ms: %s\n", what, ms(ours), ms(beside), atMost(ms(ours)/ms(beside), target))
}

// newBenchSite uses the program as it is released, with its log in a file.
func newBenchSite(t *testing.T) *site {
	s := newSite(t)
	s.write("released", fmt.Sprintf("exec %q/apdugate_1.0.0_%s \"$@\" 2>>gateway.log", release(t, "1.0.0", hostArchitecture), hostArchitecture))
	s.program = "bash released"
	// As under the unit, where each command leaves a mark in memory.
	marks := must(os.MkdirTemp("/dev/shm", "apdugate")) //nolint:usetesting // it has to be no disk
	t.Cleanup(func() { os.RemoveAll(marks) })
	t.Setenv("APDUGATE_PCSCD_RECOVERY", marks)
	s.startResponder()
	return s
}

var (
	quietBroker = []string{"log_type all", "log_type error\nlog_type information"}
	firstSlot   = []string{"[trust]", "[[reader]]\ndriver = 'pcsc'\nmatch = '00 00'\n[trust]"}
)

// withFloor starts the gateway on the first slot, and the floor on the second.
func withFloor(t *testing.T) *site {
	s := newBenchSite(t)
	s.run("apdugatectl pki device gw-02")
	startPCSCD(t)
	s.startBroker(quietBroker...)
	s.launch("apdugatectl sim")
	s.launch("apdugatectl sim --vpcd 127.0.0.1:35964")
	s.startGateway(firstSlot...)
	time.Sleep(time.Second) // for pcscd to see the second card
	s.launch(build(t, "floor")).await("ready")
	return s
}

// caller is a bare paho client, so that both sides of a comparison are called alike.
type caller struct {
	client  mqtt.Client
	replies chan []byte
}

func (s *site) newCaller(address string) caller {
	secure := s.tlsOf("practice")
	secure.ServerName = "localhost"
	c := caller{mqtt.NewClient(mqtt.NewClientOptions().AddBroker("ssl://" + address).SetLogger(slog.New(slog.DiscardHandler)).SetCustomOpenConnectionFn(func(*url.URL, mqtt.ClientOptions) (net.Conn, error) {
		return tls.Client(quickack.Wrap(must(new(net.Dialer).DialContext(s.t.Context(), "tcp", address))), secure), nil
	})), make(chan []byte, 1)}
	c.client.Connect().Wait()
	c.client.Subscribe("apdugate/+/reply/practice", 1, func(_ mqtt.Client, m mqtt.Message) { c.replies <- m.Payload() }).Wait()
	s.t.Cleanup(func() { c.client.Disconnect(0) })
	return c
}

func (c caller) call(device api.Device, payload []byte) []byte {
	c.client.Publish(device.Request("practice"), 1, false, payload)
	return <-c.replies
}

func floorRequest(commands, size, replySize int) []byte {
	return append(binary.BigEndian.AppendUint16([]byte{byte(commands)}, uint16(replySize)), make([]byte, size-3)...)
}

// presigned returns a session's scenarios, so that the producer's signing is not timed.
func presigned(signer *sign.Signer, session *client.Session, count int, commands scenario.Scenario7816) (requests []api.Request) {
	for counter := 1; counter <= count; counter++ {
		content := scenario.Scenario{SessionID: []byte(session.ID()), Counter: counter, TimeSpan: scenario.MaxTimeSpan, Elements: commands}
		requests = append(requests, api.Request{
			ID: rand.Text(), Op: api.SecureSendAPDU, CardHandle: session.CardHandle(), SignedScenario: base64.StdEncoding.EncodeToString(must(signer.CMS(must(content.MarshalBinary())))),
		})
	}
	return requests
}

//go:build e2e

package e2e

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/client"
	"apdugate/build/internal/harness"
	"apdugate/drivers/sim"
	"apdugate/scenario"
	"apdugate/scenario/sign"
)

const gatewayConfiguration = `device = "gw-01"
state_dir = "state"
control_socket = "control.sock"
[mqtt]
brokers = ["mqtts://localhost:8883"]
ca = "pki/broker-ca.pem"
cert = "pki/gw-01.pem"
key = "pki/gw-01.key"
[trust]
anchors = ["pki/signer-ca.pem"]
[[access]]
client = "practice"
mandant = "m1"
workplaces = ["w1"]
[[access]]
client = "pharmacy"
mandant = "m2"
workplaces = ["w2"]
`

const sendFlags = " --device gw-01 --broker mqtts://localhost --ca pki/broker-ca.pem --cert pki/practice.pem --key pki/practice.key" +
	" --signer-cert pki/signer.pem --signer-key pki/signer.key"

var (
	readGDO = scenario.Scenario7816{scenario.Command{0x00, 0xB0, 0x82, 0x00, 0x00}}
	gw01    = client.Target{Device: "gw-01"}
)

// site is a [harness.Site] whose gateway runs on this machine.
type site struct {
	harness.Site
	t   *testing.T
	dir string
	// program is the command that runs apdugate.
	program string
}

func newSite(t *testing.T) *site {
	dir := t.TempDir()
	s := &site{harness.Site{T: t, Dir: dir}, t, dir, "apdugate"}
	s.run("apdugatectl pki init --client practice,pharmacy")
	s.ListGateways("gw-01", "gw-02", "gw-03")
	return s
}

func (s *site) run(script string) string {
	s.t.Helper()
	return s.Run(script)
}

func (s *site) path(name string) string { return s.Path(name) }

func (s *site) write(name, content string) { writeFile(s.path(name), content) }

func (s *site) read(name string) []byte { return must(os.ReadFile(s.path(name))) }

func (s *site) launch(command string) *process { return newProcess(s.t, s.Launch(command)) }

func (s *site) startBroker(edits ...string) *process { return newProcess(s.t, s.StartBroker(edits...)) }

func (s *site) startResponder() { s.StartResponder() }

func (s *site) configure(edits ...string) {
	s.write("gateway.toml", strings.NewReplacer(edits...).Replace(gatewayConfiguration))
}

// startGateway runs the built gateway, and returns once it is online with a card.
func (s *site) startGateway(edits ...string) *process {
	s.t.Helper()
	s.configure(edits...)
	gateway := s.launch(s.program + " run --config gateway.toml")
	s.awaitCards(1)
	return gateway
}

func (s *site) awaitCards(count int) {
	s.t.Helper()
	status := s.subscribe("practice", "apdugate/gw-01/status")
	defer status.stop(syscall.SIGKILL)
	for strings.Count(status.await(`"online":true`), "cardHandle") != count {
		continue
	}
}

// subscribe runs mosquitto_sub, which prints each message as its topic and its payload.
func (s *site) subscribe(user, filter string) *process {
	s.t.Helper()
	subscriber := s.launch("stdbuf -oL mosquitto_sub -d -v -t " + filter + asUser(user))
	subscriber.await("SUBACK")
	return subscriber
}

func nextMessage[T any](subscriber *process, parts ...string) (message T) {
	subscriber.t.Helper()
	_, payload, _ := strings.Cut(subscriber.await(append(parts, " {")...), " ")
	must(0, json.Unmarshal([]byte(payload), &message))
	return message
}

// publishFile sends a file as a request of "practice", and checks the reply's code.
func (s *site) publishFile(replies *process, name string, want scenario.Code) api.Reply {
	s.t.Helper()
	s.run("mosquitto_pub -t apdugate/gw-01/request/practice -f " + name + asUser("practice"))
	reply := nextMessage[api.Reply](replies)
	if reply.Code != want {
		s.t.Fatalf("got %d %q, want %d", reply.Code, reply.Message, want)
	}
	return reply
}

// dial connects our Go client as "practice".
func (s *site) dial() *client.Client { return s.dialAs("practice", patience) }

func (s *site) tlsOf(name string) *tls.Config { return s.TLS(name) }

func (s *site) dialAs(name string, timeout time.Duration) *client.Client {
	return s.Dial(name, timeout)
}

func (s *site) connect(options client.Options) *client.Client { return s.Connect(options) }

func (s *site) signer() *sign.Signer { return s.Signer() }

func (s *site) open(c *client.Client, target client.Target) *client.Session {
	s.t.Helper()
	return s.Open(c, target)
}

// startPCSCD runs pcscd with vpcd's two slots and no other reader.
func startPCSCD(t *testing.T) *process {
	t.Helper()
	return startPCSCDWith(t, string(must(os.ReadFile("/etc/reader.conf.d/vpcd"))))
}

func startPCSCDWith(t *testing.T, readers string) *process {
	t.Helper()
	dir := t.TempDir()
	writeFile(filepath.Join(dir, "readers"), readers)
	for _, stale := range must(filepath.Glob("/run/pcscd/*")) {
		must(0, os.Remove(stale))
	}
	args := []string{"-oL", "pcscd", "--foreground", "--info", "--config", dir}
	if strings.Contains(run(t, dir, "pcscd --help"), "--disable-polkit") { // from pcsc-lite 2.0 on
		args = append(args, "--disable-polkit")
	}
	daemon := launch(t, dir, "stdbuf", args...)
	daemon.await("daemon ready")
	eventually(t, "pcscd's socket", func() bool { // it says so before it listens
		conn, err := new(net.Dialer).DialContext(t.Context(), "unix", "/run/pcscd/pcscd.comm")
		return err == nil && conn.Close() == nil
	})
	return daemon
}

// insert puts a card into one of vpcd's slots, until pull is called or the test ends.
func insert(t *testing.T, slot int, card sim.Card) (pull func()) {
	conn := must(new(net.Dialer).DialContext(t.Context(), "tcp", fmt.Sprint("127.0.0.1:", 35963+slot)))
	ctx, cancel := context.WithCancel(context.Background())
	var serving sync.WaitGroup
	serving.Go(func() { _ = sim.ServeVPCD(ctx, conn, card) })
	pull = func() {
		cancel()
		serving.Wait()
	}
	t.Cleanup(pull)
	return pull
}

// installation is a site with everything running, and a card in the first slot.
type installation struct {
	*site
	broker, pcscd, gateway *process
	card                   *sim.Recorder
	pull                   func()
}

func install(t *testing.T, card sim.Card, edits ...string) *installation {
	in := &installation{site: newSite(t), pcscd: startPCSCD(t), card: sim.Record(card)}
	in.pull = insert(t, 0, in.card)
	in.broker = in.startBroker()
	in.startResponder()
	in.gateway = in.startGateway(edits...)
	in.card.Take()
	return in
}

// reload changes the configuration, sends SIGHUP and waits for the gateway to say how it went.
func (in *installation) reload(says string, edits ...string) {
	in.t.Helper()
	in.configure(edits...)
	must(0, in.gateway.cmd.Process.Signal(syscall.SIGHUP))
	in.gateway.await(says)
}

func wantCommands(t *testing.T, card *sim.Recorder, want ...string) {
	t.Helper()
	if got := fmt.Sprintf("%X", card.TakeCommands()); got != "["+strings.Join(want, " ")+"]" {
		t.Errorf("the card saw %s, want %s", got, want)
	}
}

//go:build e2e

package e2e

import (
	"crypto/rand"
	"crypto/tls"
	"fmt"
	"log/slog"
	"maps"
	"os"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	mqtt "github.com/eclipse/paho.mqtt.golang"
)

// fleetBroker is Mosquitto or NATS on port 8883, with the shipped configuration and the rules of the site's inventory.
type fleetBroker struct {
	*site
	server *process
	isNATS bool
	// filesFlag has apdugatectl write this broker's files.
	filesFlag string
}

// onBothBrokers runs a test on each, with an inventory and a certificate for each of the logins.
func onBothBrokers(t *testing.T, inventory string, logins []string, test func(*testing.T, *fleetBroker)) {
	for _, kind := range []string{"Mosquitto", "NATS"} {
		t.Run(kind, func(t *testing.T) {
			b := &fleetBroker{site: newSite(t), isNATS: kind == "NATS", filesFlag: " --mosquitto pki"}
			b.write("inventory.toml", inventory)
			for _, name := range logins {
				b.run("apdugatectl pki client " + name)
			}
			if b.isNATS {
				b.filesFlag = " --nats users.conf"
				b.run("apdugatectl pki broker node --host localhost")
				single, _, _ := strings.Cut(b.natsConfiguration(), "# Leave this block out")
				b.server = b.startNATS("node", single)
			} else {
				b.server = b.startBroker()
			}
			test(t, b)
		})
	}
}

// natsConfiguration is the shipped one, on this site's files and on loopback. It takes pairs of old and new text.
func (s *site) natsConfiguration(edits ...string) string {
	s.run("apdugatectl fleet acl --inventory inventory.toml --nats users.conf")
	edits = append(edits, "/etc/nats", s.path("pki"), "/var/lib/nats", s.path("jetstream"), "0.0.0.0", "127.0.0.1")
	return strings.NewReplacer(edits...).Replace(string(must(os.ReadFile("../nats/apdugate.conf"))))
}

func (s *site) startNATS(name, configuration string) *process {
	s.write(name+".conf", configuration)
	node := s.launch(natsProgram(s.t) + " " + name + ".conf")
	node.await("Server is ready")
	return node
}

var builtNATS string

func natsProgram(t *testing.T) string {
	if builtNATS == "" {
		builtNATS = build(t, "node")
	}
	return builtNATS
}

func (b *fleetBroker) reload() {
	must(0, b.server.cmd.Process.Signal(syscall.SIGHUP))
	if b.isNATS {
		b.server.await("Reloaded server configuration")
	} else {
		b.server.await("Reloading config") // its one thread takes nothing else until it is done
	}
}

// loginFlags are those with which apdugatectl logs in under a name.
func loginFlags(name string) string { return strings.ReplaceAll(operatorFlags, "operator", name) }

// startSimulated runs a gateway with a simulated card, which admits one client.
func (s *site) startSimulated(device, admitted string) *process {
	s.t.Helper()
	edits := strings.NewReplacer("gw-01", device, "control.sock", "control-"+device[:5], "practice", admitted)
	s.write(device+".toml", edits.Replace(gatewayConfiguration))
	gateway := s.launch("apdugatectl sim gateway " + device + ".toml")
	gateway.await("msg=connected")
	return gateway
}

// awaitOutput runs a command until it prints the text, and returns all that it printed then.
func (s *site) awaitOutput(command, text string) (output string) {
	s.t.Helper()
	defer func() {
		if !strings.Contains(output, text) {
			s.t.Log(output)
		}
	}()
	eventually(s.t, text, func() bool {
		output, _ = try(s.t, s.dir, command)
		return strings.Contains(output, text)
	})
	return output
}

// rawLogin is a connection that tries whatever it is told to.
type rawLogin struct {
	mqtt mqtt.Client

	mu sync.Mutex
	// heard holds each message as its topic and the start of its payload.
	heard map[string]bool
}

func dialRaw(t *testing.T, config *tls.Config, adjust ...func(*mqtt.ClientOptions)) (*rawLogin, error) {
	l := &rawLogin{heard: map[string]bool{}}
	options := mqtt.NewClientOptions().AddBroker("ssl://localhost:8883").SetTLSConfig(config).SetClientID(rand.Text()).
		SetProtocolVersion(4).SetAutoReconnect(false).SetLogger(slog.New(slog.DiscardHandler)).
		SetDefaultPublishHandler(func(_ mqtt.Client, m mqtt.Message) {
			l.mu.Lock()
			defer l.mu.Unlock()
			l.heard[fmt.Sprintf("%s %.40s", m.Topic(), m.Payload())] = true
		})
	for _, change := range adjust {
		change(options)
	}
	l.mqtt = mqtt.NewClient(options)
	t.Cleanup(func() { l.mqtt.Disconnect(0) })
	return l, settled(l.mqtt.Connect())
}

func settled(token mqtt.Token) error {
	if !token.WaitTimeout(patience) {
		return os.ErrDeadlineExceeded
	}
	return token.Error()
}

// subscribe takes a refusal like a grant. What counts is what arrives.
func (l *rawLogin) subscribe(filters ...string) {
	all := map[string]byte{}
	for _, filter := range filters {
		all[filter] = 1
	}
	must(0, settled(l.mqtt.SubscribeMultiple(all, nil)))
}

func (l *rawLogin) publish(topic, payload string, retained bool) {
	must(0, settled(l.mqtt.Publish(topic, 1, retained, payload)))
}

func (l *rawLogin) messages() []string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Sorted(maps.Keys(l.heard))
}

// wantOnly waits for these messages, and after one more round trip wants no other to have come.
func (l *rawLogin) wantOnly(t *testing.T, who string, want ...string) {
	t.Helper()
	slices.Sort(want)
	defer func() {
		if got := l.messages(); !slices.Equal(got, want) {
			t.Errorf("%s heard:\n%s\nwant:\n%s", who, strings.Join(got, "\n"), strings.Join(want, "\n"))
		}
	}()
	eventually(t, "the messages for "+who, func() bool { return len(l.messages()) >= len(want) })
	must(0, settled(l.mqtt.Unsubscribe("nothing")))
}

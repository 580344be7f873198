//go:build e2e

package e2e

import (
	"crypto/tls"
	"fmt"
	"net"
	"net/url"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	mqtt "github.com/eclipse/paho.mqtt.golang"

	"apdugate/build/internal/harness"
	"apdugate/scenario/devpki"
)

const twoPractices = `version = 1
gateway = [{name = "gw-01", groups = ["north"]}, {name = "gw-02"}]
client = [
  {name = "practice", groups = ["north"]}, {name = "pharmacy", gateways = ["gw-02"]},
  {name = "popp", gateways = ["*"]}, {name = "idle"},
]
operator = [{name = "operator"}]
`

// loginAs returns a certificate of the broker's CA, whatever the name.
func (s *site) loginAs(name string) *tls.Config {
	ca := must(devpki.Load(s.path("pki/broker-ca")))
	config := s.tlsOf("practice")
	config.Certificates = []tls.Certificate{must(ca.Issue(devpki.Client(name))).TLS()}
	return config
}

// Everyone subscribes to everything and publishes everywhere. Only these messages may arrive.
var fleetTraffic = []struct{ topic, from, to string }{
	{"gw-01/request/practice", "practice", "gw-01"},
	{"gw-01/request/popp", "popp", "gw-01"},
	{"gw-01/request/gw-01", "gw-01", "gw-01"},
	{"gw-01/reply/practice", "gw-01", "practice"},
	{"gw-01/reply/popp", "gw-01", "popp"},
	{"gw-01/reply/gw-01", "gw-01", "gw-01"},
	{"gw-01/status", "gw-01", "gw-01 practice popp operator"},
	{"gw-01/event/CARD/REMOVED", "gw-01", "practice popp operator"},
	{"gw-01/update/state", "gw-01", "practice popp operator"},
	{"gw-01/update/desired", "operator", "gw-01 operator"},

	{"gw-02/request/pharmacy", "pharmacy", "gw-02"},
	{"gw-02/request/popp", "popp", "gw-02"},
	{"gw-02/request/gw-02", "gw-02", "gw-02"},
	{"gw-02/reply/pharmacy", "gw-02", "pharmacy"},
	{"gw-02/reply/popp", "gw-02", "popp"},
	{"gw-02/reply/gw-02", "gw-02", "gw-02"},
	{"gw-02/status", "gw-02", "gw-02 pharmacy popp operator"},
	{"gw-02/event/CARD/REMOVED", "gw-02", "pharmacy popp operator"},
	{"gw-02/update/state", "gw-02", "pharmacy popp operator"},
	{"gw-02/update/desired", "operator", "gw-02 operator"},

	{"practice/update/desired", "operator", "operator"},
	{"stranger/update/desired", "operator", "operator"},
}

func everyTopic() (topics []string) {
	for _, device := range []string{"gw-01", "gw-02", "practice", "stranger"} {
		prefix := "apdugate/" + device + "/"
		for _, rest := range strings.Fields("status event/CARD/REMOVED update/state update/desired") {
			topics = append(topics, prefix+rest)
		}
		for _, name := range strings.Fields("practice pharmacy popp idle operator gw-01 gw-02 stranger") {
			topics = append(topics, prefix+"request/"+name, prefix+"reply/"+name)
		}
	}
	return topics
}

func TestEachRoleHasOnlyItsOwnRights(t *testing.T) {
	members := []string{"gw-01", "gw-02", "practice", "pharmacy", "popp", "idle", "operator"}
	strangers := []string{
		"stranger", "+", "#", "*", ">", "gw-01/event", "gw-01 ", "GW-01", "gw-01,O=apdugate development",
	}
	filters := append(everyTopic(), "#", "apdugate/#", "apdugate/+/#", "apdugate/gw-01/#", "apdugate/+/status",
		"apdugate/+/event/#", "apdugate/+/reply/+", "apdugate/+/request/+", "apdugate/>", "apdugate/*/status",
		"$SYS/#", "$MQTT/#", "$MQTT/sub/#", "$MQTT/msgs/#", "$JS/#", "_INBOX/#")
	onBothBrokers(t, twoPractices, nil, func(t *testing.T, b *fleetBroker) {
		seats := map[string]*rawLogin{}
		for _, name := range slices.Concat(members, strangers) {
			claimsToBeOperator := func(o *mqtt.ClientOptions) { o.SetUsername("operator") }
			seat, err := dialRaw(t, b.loginAs(name), claimsToBeOperator)
			// Mosquitto lets a stranger in and passes nothing on. NATS does not let him in.
			if refused := b.isNATS && slices.Contains(strangers, name); refused != (err != nil) {
				t.Fatalf("the login of %q gave: %v", name, err)
			}
			if err == nil {
				seat.subscribe(filters...)
				seats[name] = seat
			}
		}
		for name, seat := range seats {
			for _, topic := range everyTopic() {
				seat.publish(topic, name, false)
			}
		}
		for name, seat := range seats {
			var want []string
			for _, message := range fleetTraffic {
				if slices.Contains(strings.Fields(message.to), name) {
					want = append(want, "apdugate/"+message.topic+" "+message.from)
				}
			}
			seat.wantOnly(t, name, want...)
		}
	})
}

func TestStoredMessagesAndWillsFollowTheSameRules(t *testing.T) {
	onBothBrokers(t, twoPractices, nil, func(t *testing.T, b *fleetBroker) {
		must(dialRaw(t, b.loginAs("gw-01"))).publish("apdugate/gw-01/status", "true", true)
		for _, name := range []string{"gw-02", "practice", "operator"} {
			var socket net.Conn
			forger, err := dialRaw(t, nil, func(o *mqtt.ClientOptions) {
				socket = must((&tls.Dialer{Config: b.loginAs(name)}).DialContext(t.Context(), "tcp", "localhost:8883"))
				o.SetWill("apdugate/gw-01/status", "will", 1, true).SetCustomOpenConnectionFn(over(socket))
			})
			must(0, err)
			forger.publish("apdugate/gw-01/status", "forged", true)
			forger.publish("apdugate/gw-01/status", "", true)
			socket.Close()
		}
		stored := map[string][]string{"pharmacy": nil, "gw-02": nil, "operator": {"apdugate/gw-01/status true"}}
		for name, want := range stored {
			seat := must(dialRaw(t, b.loginAs(name)))
			seat.subscribe("apdugate/#", "apdugate/+/status", "apdugate/gw-01/status")
			seat.wantOnly(t, name, want...)
		}
	})
}

// No rule ties a client id to a name, so whoever knows one can take its session over.
func TestTakingOverASessionBringsNoneOfItsMessages(t *testing.T) {
	onBothBrokers(t, twoPractices, nil, func(t *testing.T, b *fleetBroker) {
		audit := func(o *mqtt.ClientOptions) { o.SetClientID("audit").SetCleanSession(false) }
		owner := must(dialRaw(t, b.loginAs("practice"), audit))
		owner.subscribe("apdugate/gw-01/event/#")
		owner.mqtt.Disconnect(1000)
		gateway := must(dialRaw(t, b.loginAs("gw-01")))
		gateway.publish("apdugate/gw-01/event/CARD/INSERTED", "before", false)

		intruder := must(dialRaw(t, b.loginAs("pharmacy"), audit))
		intruder.subscribe("apdugate/gw-02/status")
		gateway.publish("apdugate/gw-01/event/CARD/REMOVED", "after", false)
		must(dialRaw(t, b.loginAs("gw-02"))).publish("apdugate/gw-02/status", "own", false)
		intruder.wantOnly(t, "the intruder", "apdugate/gw-02/status own")
	})
}

func TestUnadmittedNameCannotFillAGatewaysLine(t *testing.T) {
	onBothBrokers(t, twoPractices, nil, func(t *testing.T, b *fleetBroker) {
		gateway := must(dialRaw(t, b.loginAs("gw-01")))
		gateway.subscribe("apdugate/gw-01/request/+")
		flooder := must(dialRaw(t, b.loginAs("pharmacy")))
		for range 15 {
			flooder.publish("apdugate/gw-01/request/pharmacy", strings.Repeat("x", 2_000_000), false)
		}
		must(dialRaw(t, b.loginAs("practice"))).publish("apdugate/gw-01/request/practice", "next", false)
		gateway.wantOnly(t, "the gateway", "apdugate/gw-01/request/practice next")
	})
}

func TestDotsInNamesStayDots(t *testing.T) {
	const inventory = `version = 1
gateway = [{name = "a.status"}, {name = "a"}, {name = "b.."}]
client = [{name = "dr.no.", gateways = ["a.status", "b.."]}, {name = "dr", gateways = ["a"]}]
`
	onBothBrokers(t, inventory, nil, func(t *testing.T, b *fleetBroker) {
		seats := map[string]*rawLogin{}
		for _, name := range []string{"a.status", "a", "b..", "dr.no.", "dr"} {
			seats[name] = must(dialRaw(t, b.loginAs(name)))
			seats[name].subscribe("apdugate/"+name+"/request/+", "apdugate/+/reply/"+name, "apdugate/a.status/status")
		}
		for name, seat := range seats {
			seat.publish("apdugate/a.status/status", name, false)
			seat.publish("apdugate/b../request/dr.no.", name, false)
			seat.publish("apdugate/b../reply/dr.no.", name, false)
		}
		const status = "apdugate/a.status/status a.status"
		seats["a.status"].wantOnly(t, "a.status", status)
		seats["b.."].wantOnly(t, "b..", "apdugate/b../request/dr.no. dr.no.")
		seats["dr.no."].wantOnly(t, "dr.no.", status, "apdugate/b../reply/dr.no. b..")
		seats["a"].wantOnly(t, "a")
		seats["dr"].wantOnly(t, "dr")
	})
}

// The names are as long and as odd as they may be.
func TestCommandsWorkUnderTheRulesWithAnyName(t *testing.T) {
	device, admitted := "0.gw..A_@-"+strings.Repeat("x", 53)+".", "dr.no@example.org"
	inventory := fmt.Sprintf(`version = 1
gateway = [{name = %q, groups = ["a.b"]}, {name = "gw-09"}]
client = [{name = %q, groups = ["a.b"]}, {name = "dr", gateways = ["gw-09"]}]
operator = [{name = "op.1"}]
`, device, admitted)
	onBothBrokers(t, inventory, []string{device, admitted, "op.1"}, func(t *testing.T, b *fleetBroker) {
		b.startResponder()
		operator := " --inventory inventory.toml" + loginFlags("op.1")
		watch := b.launch("apdugatectl fleet watch" + operator)
		watch.await("watching")
		gateway := b.startSimulated(device, admitted)
		watch.await(device, "online")

		target := " --device " + device + loginFlags(admitted)
		b.awaitOutput("apdugatectl cards"+target, "eGK")
		const send = "echo 00B0820000 | apdugatectl send - --signer-cert pki/signer.pem --signer-key pki/signer.key"
		status := "apdugatectl fleet status"
		var running sync.WaitGroup
		for command, want := range map[string][]string{
			send + target:                                          {"9000"},
			status + operator:                                      {device + " online", "gw-09 missing", "1 of 2 online"},
			status + loginFlags("op.1"):                            {"1 of 1 online"},
			status + " " + device + loginFlags(admitted):           {"1 of 1 online"},
			"apdugatectl fleet cancel --group a.b" + operator:      {device + " has no release to fetch"},
			"apdugate doctor --config " + device + ".toml || true": {"ok login", "ok ACL", "ok device name"},
		} {
			running.Go(func() {
				output, err := try(t, b.dir, command)
				if err != nil || !harness.Says(output, want...) || strings.Contains(output, "no status") {
					t.Errorf("%s\n%v\n%s\nwant %q", command, err, output, want)
				}
			})
		}
		running.Wait()
		gateway.stop(syscall.SIGKILL)
		watch.await(device, "offline")
		if count := strings.Count(watch.log(), "BOOTUP_COMPLETE"); count != 1 {
			t.Errorf("watch showed the start %d times", count)
		}
	})
}

func TestDoctorNamesAGatewayThatIsNotListed(t *testing.T) {
	onBothBrokers(t, "version = 1", nil, func(_ *testing.T, b *fleetBroker) {
		b.configure()
		if b.isNATS {
			b.diagnose("FAIL login")
		} else {
			b.diagnose("FAIL ACL .* inventory")
		}
	})
}

func over(socket net.Conn) mqtt.OpenConnectionFunc {
	return func(*url.URL, mqtt.ClientOptions) (net.Conn, error) { return socket, nil }
}

func TestTakingAGatewayOutOfAClientsReach(t *testing.T) {
	onBothBrokers(t, twoPractices, nil, func(t *testing.T, b *fleetBroker) {
		practice := must(dialRaw(t, b.loginAs("practice")))
		practice.subscribe("apdugate/gw-01/event/#", "apdugate/+/reply/practice")
		moved := strings.Replace(twoPractices, `"practice", groups = ["north"]`, `"practice", gateways = ["gw-02"]`, 1)
		b.write("inventory.toml", moved)
		b.run("apdugatectl fleet acl --inventory inventory.toml" + b.filesFlag)
		b.reload()
		listener := practice
		if b.isNATS { // which goes on serving a subscription of QoS 1 that it has granted, until the connection ends
			listener = must(dialRaw(t, b.loginAs("practice")))
			listener.subscribe("apdugate/gw-01/event/#", "apdugate/+/reply/practice")
		}
		gateway := must(dialRaw(t, b.loginAs("gw-01")))
		gateway.subscribe("apdugate/gw-01/request/+")
		gateway.publish("apdugate/gw-01/event/CARD/REMOVED", "event", false)
		gateway.publish("apdugate/gw-01/reply/practice", "reply", false)
		practice.publish("apdugate/gw-01/request/practice", "request", false)
		must(dialRaw(t, b.loginAs("gw-02"))).publish("apdugate/gw-02/reply/practice", "new", false)
		gateway.wantOnly(t, "the gateway")
		listener.wantOnly(t, "the client", "apdugate/gw-02/reply/practice new")
	})
}

//go:build e2e

package e2e

import (
	"fmt"
	"math"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"apdugate/agent/client"
	"apdugate/scenario"
)

const nodeConfiguration = `server_name: node%[1]d
listen: 127.0.0.1:422%[1]d
max_payload: 2304KB
jetstream { store_dir: node%[1]d }
mqtt { listen: 127.0.0.1:188%[1]d }
cluster { name: fleet, listen: 127.0.0.1:622%[1]d, routes: ["nats://127.0.0.1:6221", "nats://127.0.0.1:6222", "nats://127.0.0.1:6223"] }
`

// build compiles a program from testdata as a release is compiled, and returns its path.
func build(t *testing.T, name string) string {
	path := filepath.Join(os.Getenv(binariesVariable), name)
	outside(t, fmt.Sprintf("CGO_ENABLED=0 go build -trimpath -ldflags '-s -w' -o %q ./build/e2e/testdata/%s", path, name))
	return path
}

// Two gateways and their producers start on the first of three NATS nodes, which dies while a card runs a command.
func TestFailoverInANATSCluster(t *testing.T) {
	r, node := newRig(t), build(t, "node")
	var nodes []*process
	for number := 1; number <= 3; number++ {
		r.write(fmt.Sprint("node", number, ".conf"), fmt.Sprintf(nodeConfiguration, number))
		nodes = append(nodes, r.launch(fmt.Sprint(node, " node", number, ".conf")))
	}
	brokers := []string{"mqtt://127.0.0.1:1881", "mqtt://127.0.0.1:1882", "mqtt://127.0.0.1:1883"}
	eventually(t, "the cluster", func() bool {
		c, err := client.Dial(t.Context(), client.Options{Brokers: brokers[:1], Name: "early"})
		if err == nil {
			c.Close()
		}
		return err == nil
	})
	r.startPCSCD()
	readers := []string{"Virtual PCD 00 00", "Virtual PCD 00 01"}
	var gateways []*process
	for i, device := range []string{"gw-01", "gw-02"} {
		r.write(device+".toml", strings.NewReplacer(`"gw-01"`, strconv.Quote(device), "control.sock", device+".sock", `"state"`, strconv.Quote(device), `"mqtts://localhost:8883"`, `"`+strings.Join(brokers, `", "`)+`"`,
			"[trust]", fmt.Sprintf("[cards]\nsession_timeout = '10s'\n[[reader]]\ndriver = 'pcsc'\nmatch = %q\n[trust]", readers[i])).Replace(gatewayConfiguration))
		gateways = append(gateways, r.launch("apdugate run --config "+device+".toml"))
		gateways[i].await("msg=connected", brokers[0])
	}
	dial := func(name string, timeout time.Duration) *client.Client {
		return r.connect(client.Options{Brokers: brokers, Name: name, Timeout: timeout})
	}
	stop := r.startProducers(func(name string) *client.Client { return dial(name, replyPatience) }, "gw-02")
	r.awaitService("the start", readers[1])

	practice := dial("practice", time.Minute)
	eventually(t, "the card", func() bool { return len(must(practice.Cards(t.Context(), gw01))) > 0 })
	session := must(practice.Open(t.Context(), gw01, r.currentSigner.Load(), client.SessionOptions{TimeSpan: scenario.MaxTimeSpan}))
	first, result := mark{Session: math.MaxUint32 - 1, Counter: 1}, make(chan error, 1) // this scenario has one command
	r.cards[0].muted.Lock()
	go func() {
		_, err := session.Finish(t.Context(), scenario.Scenario7816{first.command()})
		result <- err
	}()
	eventually(t, "the command", func() bool { return r.judge.hasRun(first) })
	nodes[0].stop(syscall.SIGKILL)
	killed := time.Now()
	r.cards[0].muted.Unlock()
	if err := <-result; err != nil {
		t.Errorf("the scenario ended with: %v", err)
	}
	t.Logf("its result came %v after the kill", time.Since(killed).Round(100*time.Millisecond))
	r.awaitService("the kill", readers[1])
	t.Logf("the other gateway had served a new session after %v", time.Since(killed).Round(100*time.Millisecond))
	stop()
	r.verdict()
}

func TestSimulatedFleet(t *testing.T) {
	s := newSite(t)
	s.run("apdugatectl pki client operator")
	s.startBroker()
	s.startResponder()
	s.configure()
	for flags, says := range map[string]string{"--count 3": "needs --pki", "--pki pki": "needs --count", "--count 10001": "1 to 10000"} {
		if output, err := try(t, s.dir, "apdugatectl sim gateway gateway.toml "+flags); err == nil || !strings.Contains(output, says) {
			t.Errorf("%s: got %q", flags, output)
		}
	}
	s.launch("apdugatectl sim gateway gateway.toml --count 3 --pki pki")
	eventually(t, "the fleet", func() bool {
		output, _ := try(t, s.dir, "apdugatectl fleet status"+operatorFlags)
		return strings.Contains(output, "3 of 3 online")
	})
	must(s.open(s.dial(), client.Target{Device: "gw-01-0003"}).Finish(t.Context(), readGDO))
}

//go:build e2e

package e2e

import (
	"crypto/tls"
	"fmt"
	"io"
	"math"
	"net"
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

// build compiles a program from testdata as a release is compiled, and returns its path.
func build(t *testing.T, name string) string {
	path := filepath.Join(os.Getenv(binariesVariable), name)
	outside(t, fmt.Sprintf("CGO_ENABLED=0 go build -trimpath -ldflags '-s -w' -o %q ./build/e2e/testdata/%s", path, name))
	return path
}

// Two gateways and their producers start on the first of three NATS nodes, which dies while a card runs a command.
// The nodes have the shipped configuration, with TLS and the permissions of an inventory.
func TestFailoverInANATSCluster(t *testing.T) {
	r := newRig(t)
	r.ListGateways("gw-01", "gw-02")
	r.run("apdugatectl pki device gw-02; apdugatectl pki broker node --host localhost --cluster")
	var nodes []*process
	var brokers []string
	for _, number := range []string{"1", "2", "3"} {
		nodes = append(nodes, r.startNATS("node"+number, r.natsConfiguration(
			"node1.example:6222", "localhost:6221",
			"node2.example:6222", "localhost:6222",
			"node3.example:6222", "localhost:6223",
			"node1", "node"+number, "/var/lib/nats", "node"+number,
			":4222", ":422"+number, ":6222", ":622"+number, ":8883", ":888"+number)))
		brokers = append(brokers, "mqtts://localhost:888"+number)
	}
	eventually(t, "the cluster", func() bool {
		options := client.Options{Brokers: brokers[:1], Name: "practice", TLS: r.tlsOf("practice")}
		c, err := client.Dial(t.Context(), options)
		if err == nil {
			c.Close()
		}
		return err == nil
	})
	wantNoWayAroundThePermissions(r.site, nodes[0])
	r.startPCSCD()
	readers := []string{"Virtual PCD 00 00", "Virtual PCD 00 01"}
	var gateways []*process
	for i, device := range []string{"gw-01", "gw-02"} {
		r.write(device+".toml", strings.NewReplacer("gw-01", device, "control.sock", device+".sock", `"state"`, strconv.Quote(device), `"mqtts://localhost:8883"`, `"`+strings.Join(brokers, `", "`)+`"`,
			"[trust]", fmt.Sprintf("[cards]\nsession_timeout = '10s'\n[[reader]]\ndriver = 'pcsc'\nmatch = %q\n[trust]", readers[i])).Replace(gatewayConfiguration))
		gateways = append(gateways, r.launch("apdugate run --config "+device+".toml"))
		gateways[i].await("msg=connected", brokers[0])
	}
	dial := func(name string, timeout time.Duration) *client.Client {
		return r.connect(client.Options{Brokers: brokers, Name: name, TLS: r.tlsOf(name), Timeout: timeout})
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

// wantNoWayAroundThePermissions tries a node's other two ports, with a gateway's name and key.
func wantNoWayAroundThePermissions(s *site, node *process) {
	const login = `CONNECT {"user": "CN=gw-01,O=apdugate development"}` + "\r\nPING\r\n"
	for _, port := range []string{"4221", "6221"} {
		conn := must(new(net.Dialer).DialContext(s.t.Context(), "tcp", "127.0.0.1:"+port))
		defer conn.Close()
		must(0, conn.SetDeadline(time.Now().Add(patience)))
		if port == "6221" {
			config := s.tlsOf("gw-01")
			config.ServerName = "localhost"
			conn = tls.Client(conn, config)
		}
		_, _ = conn.Write([]byte(login)) // the node may have hung up already
		if answer, _ := io.ReadAll(conn); strings.Contains(string(answer), "PONG") {
			s.t.Errorf("port %s answered %s", port, answer)
		}
		node.await(conn.LocalAddr().String(), "authentication error")
	}
}

func TestSimulatedFleet(t *testing.T) {
	s := newSite(t)
	s.run("apdugatectl pki client operator")
	s.ListGateways("gw-01-0001", "gw-01-0002", "gw-01-0003")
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

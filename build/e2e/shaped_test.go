//go:build e2e

package e2e

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"apdugate/agent/client"
	"apdugate/scenario"
)

// shapedNetwork puts a gateway behind a router whose uplink has 64 kbit/s, and a queue of so many bytes.
const shapedNetwork = `ip netns add router%[1]d; ip netns add site%[1]d
ip link add wan%[1]d type veth peer name wan netns router%[1]d
ip -n router%[1]d link add lan type veth peer name eth netns site%[1]d
ip addr add 10.64.%[1]d.1/30 dev wan%[1]d; ip link set wan%[1]d up; ip route add 10.65.%[1]d.0/30 via 10.64.%[1]d.2
ip -n router%[1]d addr add 10.64.%[1]d.2/30 dev wan; ip -n router%[1]d link set wan up
ip -n router%[1]d addr add 10.65.%[1]d.2/30 dev lan; ip -n router%[1]d link set lan up
ip netns exec router%[1]d sh -c 'echo 1 >/proc/sys/net/ipv4/ip_forward'
ip -n site%[1]d addr add 10.65.%[1]d.1/30 dev eth; ip -n site%[1]d link set eth gso_max_size 1500 up
ip -n site%[1]d route add default via 10.65.%[1]d.2
tc -n router%[1]d qdisc add dev wan root tbf rate 64kbit burst 3k limit %[2]d`

// crossShapedLine has the kernel's TCP carry a large reply. It returns the most that waited in the router, and the packets lost there.
func crossShapedLine(t *testing.T, number, queueSize int) (backlog, drops int) {
	s := newSite(t)
	s.run(fmt.Sprintf(shapedNetwork, number, queueSize))
	defer s.run(fmt.Sprintf("ip link del wan%[1]d; ip netns del router%[1]d; ip netns del site%[1]d", number))
	address := fmt.Sprintf("10.64.%d.1", number)
	s.write("plain.conf", "user root\nallow_anonymous true\nlistener 1883 "+address+"\n")
	s.launch("mosquitto -c plain.conf").await("running")
	s.configure(`"mqtts://localhost:8883"]`, `"mqtt://`+address+`"]`+"\nallow_plaintext = true", "[trust]", "[trust]\nocsp = 'off'")
	gateway := s.launch(fmt.Sprintf("ip netns exec site%d apdugatectl sim gateway gateway.toml", number))
	gateway.await("msg=connected")
	c := s.connect(client.Options{Brokers: []string{"mqtt://" + address}, Name: "practice", AllowPlaintext: true, Timeout: 10 * time.Minute})
	eventually(t, "the card", func() bool { return len(must(c.Cards(t.Context(), gw01))) > 0 })

	selectHCA := scenario.Command{0x00, 0xA4, 0x04, 0x0C, 0x06, 0xD2, 0x76, 0x00, 0x00, 0x01, 0x02}
	readPD := scenario.Scenario7816{scenario.Command{0x00, 0xB0, 0x81, 0x00, 0x00, 0x00, 0x00}}
	session := s.open(c, gw01)
	done := make(chan error)
	go func() {
		_, err := session.Finish(t.Context(), append(scenario.Scenario7816{selectHCA}, slices.Repeat(readPD, 2000)...))
		done <- err
	}()
	for {
		var queues []struct{ Backlog, Drops int }
		must(0, json.Unmarshal([]byte(s.run(fmt.Sprintf("tc -n router%d -s -j qdisc show dev wan", number))), &queues))
		backlog = max(backlog, queues[0].Backlog)
		select {
		case err := <-done:
			if err != nil || strings.Contains(gateway.log(), "no connection") {
				t.Errorf("got %v, or the gateway was offline", err)
			}
			return backlog, queues[0].Drops
		case <-time.After(time.Second):
		}
	}
}

func keepsARoutersQueueShort(t *testing.T) {
	if backlog, _ := crossShapedLine(t, 1, 1<<20); backlog == 0 || backlog > 5*kbit64 {
		t.Errorf("%d bytes waited in the router", backlog)
	}
}

func crossesARouterThatLosesPackets(t *testing.T) {
	if _, drops := crossShapedLine(t, 2, 4000); drops == 0 {
		t.Error("the router has lost no packet")
	}
}

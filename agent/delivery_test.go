package agent_test

import (
	"bytes"
	"context"
	"encoding/json"
	"io"
	"net"
	"strings"
	"sync"
	"testing"

	"github.com/eclipse/paho.mqtt.golang/packets"

	"apdugate/agent"
	"apdugate/agent/api"
	"apdugate/firmware"
	"apdugate/scenario"
)

// hangingUp stands before the broker, and refuses a packet as AWS IoT and RabbitMQ do. It returns its URL.
func hangingUp(t *testing.T, refuses func(packets.ControlPacket) bool) string {
	listener := must(new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0"))
	t.Cleanup(func() { listener.Close() })
	relay := func(gateway net.Conn) {
		defer gateway.Close()
		broker := must(new(net.Dialer).DialContext(context.Background(), "tcp", strings.TrimPrefix(brokerURL, "mqtt://")))
		defer broker.Close()
		go func() { _, _ = io.Copy(gateway, broker) }()
		for {
			packet, err := packets.ReadPacket(gateway)
			if err != nil || refuses(packet) || packet.Write(broker) != nil {
				return
			}
		}
	}
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go relay(conn)
		}
	}()
	return "mqtt://" + listener.Addr().String()
}

func publishing(such func(topic string, payload []byte) bool) func(packets.ControlPacket) bool {
	return func(packet packets.ControlPacket) bool {
		publish, ok := packet.(*packets.PublishPacket)
		return ok && such(publish.TopicName, publish.Payload)
	}
}

func TestUndeliverableReplyEndsItsSessionAndAnswersRepeats(t *testing.T) {
	t.Parallel()
	g := start(t, "BROKER", hangingUp(t, publishing(func(_ string, payload []byte) bool { return len(payload) > 50_000 })))
	g.locked(func() {
		g.special = func(context.Context, []byte) []byte { return append(make([]byte, 60_000), 0x90, 0) }
	})
	id := g.open()
	request := signed(g.signer, content(id, 1, specialCommand))
	request.ID = "large"
	for range 2 {
		g.publish("practice", must(json.Marshal(request)))
		reply := g.reply("practice", scenario.CodeResultTooLarge)
		if reply.ID != "large" || !reply.InDoubt || reply.SessionID != id || reply.ResultList != nil {
			t.Errorf("got %+v", reply)
		}
	}
	g.wantCardLog(specialCommand, nil)
	g.call("practice", signed(g.signer, content(id, 2)), scenario.CodeInvalidContent)
	if g.logCount("dropped a message") != 1 {
		t.Error("the reply was tried again for the repeat")
	}
}

func (g *gateway) logCount(words string) (count int) {
	g.locked(func() { count = strings.Count(g.public.String(), words) })
	return count
}

func TestRefusedStatusStillSaysOnline(t *testing.T) {
	t.Parallel()
	g := start(t, "BROKER", hangingUp(t, publishing(func(topic string, payload []byte) bool {
		return strings.HasSuffix(topic, "/status") && bytes.Contains(payload, []byte("cardHandle"))
	})))
	g.awaitStatus(func(s api.Status) bool {
		return s.Online && strings.Contains(strings.Join(s.Warnings, ""), "packet limit")
	})
	g.open()
}

func TestRefusedEventStopsNoReply(t *testing.T) {
	t.Parallel()
	g := start(t, "BROKER", hangingUp(t, publishing(func(topic string, _ []byte) bool { return strings.HasSuffix(topic, "/REMOVED") })))
	g.front.Remove()
	// The event goes first on each connection, so only the one that lasts brings a status.
	g.awaitStatus(func(s api.Status) bool { return s.Online && g.logCount("dropped a message") == 1 })
	g.call("practice", api.Request{Op: api.GetCards}, 0)
}

func TestHangUpOnTheUpdateTopicCostsOnlyUpdates(t *testing.T) {
	t.Parallel()
	g := start(t)
	g.stop()
	cfg := g.configure("BROKER", hangingUp(t, func(packet packets.ControlPacket) bool {
		subscribe, ok := packet.(*packets.SubscribePacket)
		return ok && subscribe.Topics[0] == g.device.UpdateDesired()
	}))
	home := firmware.Home{Lasting: firmware.Folder(t.TempDir()), Volatile: firmware.Folder(t.TempDir())}
	gateway := must(agent.New(cfg, agent.Options{Updates: &home, Version: "2"}))
	var running sync.WaitGroup
	running.Go(func() { gateway.Run(t.Context()) })
	t.Cleanup(running.Wait)
	g.awaitStatus(func(s api.Status) bool { return s.Online && s.Version == "2" })
	g.call("practice", api.Request{Op: api.GetCards}, 0)
}

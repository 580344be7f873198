package agent_test

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/eclipse/paho.mqtt.golang/packets"
	"github.com/google/uuid"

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

// holdingBack keeps large messages from the broker until release is called.
func holdingBack(t *testing.T) (url string, arrived <-chan struct{}, release func()) {
	held, released := make(chan struct{}, 64), make(chan struct{})
	release = sync.OnceFunc(func() { close(released) })
	t.Cleanup(release)
	url = hangingUp(t, publishing(func(_ string, payload []byte) bool {
		if len(payload) > 50_000 {
			held <- struct{}{}
			<-released
		}
		return false
	}))
	return url, held, release
}

// A client that takes the first reply with its id would else believe that nothing has run.
func TestNoReplyOvertakesALargeOneOfItsRequestOrSession(t *testing.T) {
	t.Parallel()
	url, arrived, release := holdingBack(t)
	g := start(t, "BROKER", url)
	g.locked(func() {
		g.special = func(context.Context, []byte) []byte { return append(make([]byte, 60_000), 0x90, 0) }
	})
	id := g.open()
	bare := must(g.signer.CMS(must(content(id, 1, specialCommand).MarshalBinary())))
	g.publish("practice", bare)
	<-arrived
	g.publish("practice", bare)
	wrongCounter := signed(g.signer, content(id, 7))
	wrongCounter.ID = "wrong"
	g.publish("practice", must(json.Marshal(wrongCounter)))
	g.call("practice", signed(g.signer, content(uuid.NewString(), 1)), scenario.CodeInvalidContent) // this one may pass
	release()
	first := g.reply("practice", 0)
	if second := g.reply("practice", scenario.CodeInvalidContent); second.ID != first.ID {
		t.Errorf("then came %+v", second)
	}
	g.reply("practice", scenario.CodeInvalidContent)
}

func TestRepeatWaitsForAReplyThatIsOnItsWay(t *testing.T) {
	t.Parallel()
	url, arrived, release := holdingBack(t)
	g := start(t, "BROKER", url)
	g.locked(func() {
		g.special = func(context.Context, []byte) []byte { return append(make([]byte, 64_000), 0x90, 0) }
	})
	id := g.open()
	var requests [][]byte
	for counter := 1; counter <= 4; counter++ { // more than the memory of replies holds
		request := signed(g.signer, content(id, counter, slices.Repeat([]scenario.Element{specialCommand}, 16)...))
		request.ID = fmt.Sprint(counter)
		requests = append(requests, must(json.Marshal(request)))
		g.publish("practice", requests[counter-1])
	}
	<-arrived
	g.call("practice", signed(g.signer, content(uuid.NewString(), 1)), scenario.CodeInvalidContent) // all four have run
	g.publish("practice", requests[0])
	g.call("practice", api.Request{Op: api.GetCards}, 0)
	release()
	if reply := g.reply("practice", 0); reply.ID != "1" {
		t.Errorf("got %s", reply.ID)
	}
}

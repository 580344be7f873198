package link

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"

	"github.com/eclipse/paho.mqtt.golang/packets"
)

// Connections are tested against Mosquitto and NATS in build/e2e, and here against a scripted broker in fake time.

func TestParseBrokers(t *testing.T) {
	for address, want := range map[string]string{ //nolint:gosec // the password is there to be refused
		"MQTTS://broker.example":          "mqtts://broker.example:8883",
		"wss://broker.example/mqtt":       "wss://broker.example:443/mqtt",
		"mqtt://[::1]":                    "mqtt://[::1]:1883",
		"ws://localhost:9001":             "ws://localhost:9001",
		"mqtt://broker.example":           "plain text",
		"mqtt://localhost.example":        "plain text",
		"broker.example:8883":             "not a broker's URL",
		"mqtts://broker.example:88830":    "port outside",
		"mqtts://u:secret@broker.example": "no user name or password",
	} {
		brokers, err := ParseBrokers([]string{address}, false)
		if got := fmt.Sprint(brokers, err); !strings.Contains(got, want) || strings.Contains(got, "secret") {
			t.Errorf("%s: got %s, want %s", address, got, want)
		}
	}
	if _, err := ParseBrokers([]string{"mqtt://broker.example"}, true); err != nil {
		t.Error(err)
	}
}

func publishPacket(size int) []byte {
	packet := packets.NewControlPacket(packets.Publish).(*packets.PublishPacket)
	packet.Qos, packet.MessageID, packet.TopicName, packet.Payload = 1, 7, "t", make([]byte, size)
	var wire bytes.Buffer
	_ = packet.Write(&wire)
	return wire.Bytes()
}

func trimming(wire io.Reader) *trimmer {
	return &trimmer{in: bufio.NewReader(wire), onPingAnswer: func() {}, onPacketEnd: func() {}, busy: &stopwatch{}}
}

func TestTrimmerCutsOnlyWhatIsTooLarge(t *testing.T) {
	wire := slices.Concat(publishPacket(200), publishPacket(3*maxPacketSize), []byte{0xD0, 0}, publishPacket(0))
	in := trimming(iotest.HalfReader(bytes.NewReader(wire)))
	var sizes []int
	for {
		packet, err := packets.ReadPacket(in)
		if err != nil {
			break
		}
		if publish, ok := packet.(*packets.PublishPacket); ok && publish.MessageID == 7 {
			sizes = append(sizes, len(publish.Payload))
		}
	}
	if !slices.Equal(sizes, []int{200, maxPacketSize - 5, 0}) {
		t.Errorf("got payloads of %v", sizes)
	}
}

func FuzzTrimmer(f *testing.F) {
	f.Add(publishPacket(200))
	f.Fuzz(func(t *testing.T, wire []byte) {
		if out, _ := io.ReadAll(trimming(bytes.NewReader(wire))); len(out) > len(wire) {
			t.Fatalf("%d bytes grew to %d", len(wire), len(out))
		}
	})
}

func TestOutboxDropsFromTheHeaviestTopic(t *testing.T) {
	dropped := map[string]int{}
	o := newOutbox(func(m Message, _ error) { dropped[m.Topic]++ }, &sizes{})
	add := func(m Message) { o.add(parcel{Message: m}) }
	add(Message{Topic: "status", Payload: []byte("old"), Retained: true})
	add(Message{Topic: "event", Payload: make([]byte, maxQueuedBytes), Delivered: func() {}})
	add(Message{Topic: "status", Payload: []byte("new"), Retained: true})
	for range 2 * maxQueued {
		add(Message{Topic: "flood"})
	}
	conn := &Conn{alive: t.Context()}
	first, _ := o.take(conn)
	o.settle(conn)
	second, _ := o.take(conn)
	if first.Topic != "event" || string(second.Payload) != "new" || len(dropped) != 1 || dropped["flood"] != maxQueued+1 {
		t.Errorf("got %v and %v, and dropped %v", first, second, dropped)
	}
}

func TestMaintainNeverGivesUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), time.Hour)
		defer cancel()
		start, last := time.Now(), time.Now()
		pauses := map[time.Duration]bool{}
		Maintain(ctx, func(context.Context) (*Conn, error) {
			pause, ceiling := time.Since(last), longPause
			if last.Sub(start) <= outage {
				ceiling = shortPause
			}
			if pause > ceiling || last.Sub(start) > 2*outage && pause < longPause/2 {
				t.Errorf("paused %v after %v", pause, last.Sub(start))
			}
			last, pauses[pause] = time.Now(), true
			return nil, errors.New("refused")
		}, nil, func(error) {})
		if len(pauses) < 100 || time.Since(last) > longPause {
			t.Errorf("%d different pauses, and the last attempt was %v ago", len(pauses), time.Since(last))
		}
	})
}

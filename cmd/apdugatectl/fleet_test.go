package main

import (
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/eclipse/paho.mqtt.golang/packets"

	"apdugate/agent/sandbox"
)

// starveWildcards passes a connection on, but lets no wildcard in a gateway's place bring anything.
func starveWildcards(client, broker net.Conn) {
	defer client.Close()
	defer broker.Close()
	go io.Copy(client, broker) //nolint:errcheck // it ends with the connection
	for {
		packet, err := packets.ReadPacket(client)
		if subscribe, ok := packet.(*packets.SubscribePacket); ok {
			for i, filter := range subscribe.Topics {
				subscribe.Topics[i] = strings.Replace(filter, "apdugate/+/", "nothing/+/", 1)
			}
		}
		if err != nil || packet.Write(broker) != nil {
			return
		}
	}
}

func TestFleetStatusNeedsNoWildcardWithAnInventory(t *testing.T) {
	t.Setenv("XDG_CONFIG_HOME", t.TempDir()) // not the user's own ctl.toml
	box, err := sandbox.Start(t.Context(), sandbox.Options{})
	if err != nil {
		t.Fatal(err)
	}
	defer box.Close()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	go func() {
		for client, err := listener.Accept(); err == nil; client, err = listener.Accept() {
			if broker, err := net.Dial("tcp", strings.TrimPrefix(box.Broker, "mqtt://")); err == nil {
				go starveWildcards(client, broker)
			}
		}
	}()
	inventory := filepath.Join(t.TempDir(), "inventory.toml")
	if err := os.WriteFile(inventory, []byte("version = 1\n[[gateway]]\nname = 'demo'"), 0o600); err != nil {
		t.Fatal(err)
	}
	for path, want := range map[string]string{"": "0 of 0 online", inventory: "1 of 1 online"} {
		output, err := exec.CommandContext(t.Context(), "apdugatectl", "fleet", "status", "--inventory="+path,
			"--client=operator", "--broker=mqtt://"+listener.Addr().String()).CombinedOutput()
		if err != nil || !strings.Contains(string(output), want) {
			t.Errorf("with %q: got %v and:\n%s", path, err, output)
		}
	}
}

// Package embedded is an MQTT broker in the same process, for the sandbox and for tests.
package embedded

import (
	"errors"
	"fmt"
	"time"

	nats "github.com/nats-io/nats-server/v2/server"
)

const startTimeout = 20 * time.Second

// Start runs NATS with its MQTT listener on a free loopback port. It checks no names.
func Start(storage string) (url string, stop func(), err error) {
	options := &nats.Options{
		ServerName: "sandbox", NoLog: true, NoSigs: true, MaxPayload: 8 << 20,
		Host: "127.0.0.1", Port: nats.RANDOM_PORT,
		JetStream: true, StoreDir: storage, // MQTT's QoS 1 and retained messages are built on it
		MQTT: nats.MQTTOpts{Host: "127.0.0.1", Port: nats.RANDOM_PORT},
	}
	server, err := nats.NewServer(options)
	if err != nil {
		return "", nil, err
	}
	stop = func() {
		server.Shutdown()
		server.WaitForShutdown()
	}
	server.Start()
	if !server.ReadyForConnections(startTimeout) {
		stop()
		return "", nil, errors.New("the embedded broker did not start")
	}
	return fmt.Sprintf("mqtt://127.0.0.1:%d", options.MQTT.Port), stop, nil
}

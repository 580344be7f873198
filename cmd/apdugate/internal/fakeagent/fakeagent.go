// Package fakeagent stands in for the agent's control socket in tests, with answers that a real agent seldom gives.
package fakeagent

import (
	"encoding/json"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"testing"

	"apdugate/agent/control"
)

// Handler answers one request with any number of responses.
type Handler func(control.Request) (responses []control.Response, hangUp bool)

// Always gives every request the same response.
func Always(response control.Response) Handler {
	return func(control.Request) ([]control.Response, bool) { return []control.Response{response}, false }
}

// Agent is a valid configuration, and the socket that it names.
type Agent struct {
	ConfigFile string
	Socket     string
}

const configuration = `device = "gw"
control_socket = %q
mqtt.brokers = ["mqtt://localhost:1"]
trust.anchors = ["ca.pem"]
access = [{client = "c", mandant = "m", workplaces = ["w"]}]
`

// Stopped returns an agent at whose socket nothing listens.
func Stopped(t *testing.T) Agent {
	t.Helper()
	folder, err := os.MkdirTemp("", "agent") //nolint:usetesting // a test's name can make a socket's path too long
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { os.RemoveAll(folder) })
	agent := Agent{ConfigFile: filepath.Join(folder, "config.toml"), Socket: filepath.Join(folder, "control.sock")}
	if err := os.WriteFile(agent.ConfigFile, fmt.Appendf(nil, configuration, agent.Socket), 0o600); err != nil {
		t.Fatal(err)
	}
	return agent
}

// Start returns an agent that serves one connection after another until the test ends.
func Start(t *testing.T, handle Handler) Agent {
	t.Helper()
	agent := Stopped(t)
	listener, err := net.Listen("unix", agent.Socket)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { listener.Close() })
	go func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			serve(conn, handle)
		}
	}()
	return agent
}

func serve(conn net.Conn, handle Handler) {
	defer conn.Close()
	requests := json.NewDecoder(conn)
	for {
		var request control.Request
		if err := requests.Decode(&request); err != nil {
			return
		}
		responses, hangUp := handle(request)
		for _, response := range responses {
			_ = json.NewEncoder(conn).Encode(response) // the caller may have left
		}
		if hangUp {
			return
		}
	}
}

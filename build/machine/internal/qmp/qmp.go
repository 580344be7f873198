// Package qmp gives orders to QEMU over its machine protocol: one JSON object for each order, and one for its answer.
package qmp

import (
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"time"
)

// patience bounds each order. QEMU answers from its main loop, however slow the guest is.
const patience = time.Minute

// Monitor is a connection to one QEMU, for one goroutine at a time.
type Monitor struct {
	conn net.Conn
	in   *json.Decoder
}

// Open takes over a connection to QEMU's -qmp socket.
func Open(conn net.Conn) (*Monitor, error) {
	m := &Monitor{conn, json.NewDecoder(conn)}
	return m, m.do("qmp_capabilities", struct{}{}, nil)
}

// do decodes the answer into result, unless that is nil.
func (m *Monitor) do(command string, arguments, result any) error {
	if err := m.conn.SetDeadline(time.Now().Add(patience)); err != nil {
		return err
	}
	order := struct {
		Execute   string `json:"execute"`
		Arguments any    `json:"arguments"`
	}{command, arguments}
	if err := json.NewEncoder(m.conn).Encode(order); err != nil {
		return fmt.Errorf("%s: %w", command, err)
	}
	for { // past the greeting and events
		var answer struct {
			Return json.RawMessage
			Error  *struct{ Desc string }
		}
		switch err := m.in.Decode(&answer); {
		case err != nil:
			return fmt.Errorf("%s: %w", command, err)
		case answer.Error != nil:
			return fmt.Errorf("QEMU refused %s: %s", command, answer.Error.Desc)
		case answer.Return != nil && result == nil:
			return nil
		case answer.Return != nil:
			return json.Unmarshal(answer.Return, result)
		}
	}
}

// Device is one that can be plugged into a running machine.
type Device struct {
	Driver  string `json:"driver"`
	ID      string `json:"id"`
	Bus     string `json:"bus,omitempty"`
	Port    string `json:"port,omitempty"`
	Chardev string `json:"chardev,omitempty"`
}

// Add plugs a device in.
func (m *Monitor) Add(device Device) error { return m.do("device_add", device, nil) }

// Remove pulls a device out.
func (m *Monitor) Remove(id string) error {
	return m.do("device_del", struct {
		ID string `json:"id"`
	}{id}, nil)
}

// Listen makes a character device that is a Unix socket, to which the caller then connects.
func (m *Monitor) Listen(id, path string) error {
	const order = `{"id": %q, "backend": {"type": "socket",
		"data": {"server": true, "wait": false, "addr": {"type": "unix", "data": {"path": %q}}}}}`
	return m.do("chardev-add", json.RawMessage(fmt.Sprintf(order, id, path)), nil)
}

// Pause stops the guest's processor and clocks.
func (m *Monitor) Pause() error { return m.do("stop", struct{}{}, nil) }

// Resume undoes Pause. During an incoming migration, it takes effect at the end.
func (m *Monitor) Resume() error { return m.do("cont", struct{}{}, nil) }

// Migrate starts to write the machine's memory and devices to a URI.
func (m *Monitor) Migrate(uri string) error {
	return m.do("migrate", struct {
		URI string `json:"uri"`
	}{uri}, nil)
}

// Migrated reports whether a migration, in or out, is through.
func (m *Monitor) Migrated() (bool, error) {
	var migration struct{ Status string }
	err := m.do("query-migrate", struct{}{}, &migration)
	if migration.Status == "failed" {
		return false, errors.New("the migration failed")
	}
	return migration.Status == "completed", err
}

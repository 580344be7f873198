package firmware_test

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"strings"
	"testing"
	"time"

	"apdugate/firmware"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

var (
	key      = ed25519.NewKeyFromSeed(bytes.Repeat([]byte{1}, 32))
	stranger = ed25519.NewKeyFromSeed(bytes.Repeat([]byte{2}, 32))
	packaged = firmware.Package{Version: "1.0", Date: time.Date(1999, 1, 1, 0, 0, 0, 0, time.UTC)}
)

// A test's program is its version, a word for how it behaves, and filler.
func program(version, behaviour string) []byte {
	return []byte(version + " " + behaviour + " " + strings.Repeat("x", 70<<10))
}

func manifestOf(sequence uint64, content []byte) firmware.Manifest {
	sum := sha256.Sum256(content)
	return firmware.Manifest{
		Product: firmware.Product, Version: strings.Fields(string(content))[0], Sequence: sequence, Signed: packaged.Date.Add(time.Hour),
		Programs: []firmware.Program{{Architecture: firmware.ARM64, Size: int64(len(content)), SHA256: hex.EncodeToString(sum[:])}},
	}
}

// machine is a gateway that behaves as the program in its chosen slot says.
type machine struct {
	t       *testing.T
	disk    firmware.Disk
	updater *firmware.Updater

	version, behaviour string
	starts             int
	started, busyUntil time.Time
	held, offline      bool
	// brokenFrom, if set, is when someone breaks the configuration.
	brokenFrom time.Time
}

func newMachine(t *testing.T, disk firmware.Disk) *machine {
	m := &machine{t: t, disk: disk}
	m.updater = &firmware.Updater{
		Store: firmware.Store{Disk: disk}, Gateway: m, Architecture: firmware.ARM64, Timing: firmware.DefaultTiming, Log: slog.New(slog.DiscardHandler),
		Keys: []ed25519.PublicKey{make([]byte, 32), ed25519.PublicKey(key[32:])},
	}
	must(0, m.updater.Store.Adopt(packaged))
	m.boot()
	return m
}

func (m *machine) boot() {
	m.t.Helper()
	slot, damage := m.updater.Store.Choose(false)
	if damage != nil {
		m.t.Fatalf("at a start: %v", damage)
	}
	m.starts, m.started = m.starts+1, time.Now()
	if m.version, m.behaviour = m.state().Package.Version, "good"; slot != "" {
		words := strings.Fields(string(must(io.ReadAll(must(m.disk.Open(slot))))))
		m.version, m.behaviour = words[0], words[1]
	}
}

func (m *machine) state() firmware.State { return must(m.updater.Store.Load()) }

func (m *machine) CheckRestart(context.Context) error {
	if !m.brokenFrom.IsZero() && time.Now().After(m.brokenFrom) {
		return errors.New("the anchors are gone")
	}
	return nil
}

func (m *machine) Try(_ context.Context, file, _ string) error {
	if bytes.Contains(must(io.ReadAll(must(m.disk.Open(file)))), []byte("unrunnable")) {
		return errors.New("it does not run")
	}
	return nil
}

func (m *machine) Hold(context.Context) (func(), error) {
	if time.Now().Before(m.busyUntil) {
		return nil, firmware.ErrBusy
	}
	m.held = true
	return func() { m.held = false }, nil
}

func (m *machine) Restart(context.Context) {
	if !m.held && m.behaviour == "good" {
		m.t.Error("a healthy gateway was restarted without being held")
	}
	m.boot()
}

func (m *machine) Health(context.Context) firmware.Health {
	health := firmware.Health{Run: fmt.Sprint(m.starts), Version: m.version, Broker: !m.offline, Readers: []string{"twin", "twin"}}
	switch up := time.Since(m.started); m.behaviour {
	case "crashes":
		return firmware.Health{Failure: "it crashed"}
	case "crashes-late":
		if up > 50*time.Second {
			return firmware.Health{Failure: "it crashed"}
		}
	case "hangs":
		return firmware.Health{}
	case "no-broker":
		health.Broker = false
	case "flapping-broker":
		health.Broker = up%time.Minute < 50*time.Second
	case "blips":
		health.Broker = up/time.Second != 50*60
	case "slow-broker":
		health.Broker = up > 4*time.Minute
	case "one-reader":
		health.Readers = health.Readers[:1]
	case "restarts":
		health.Run = fmt.Sprint(up / (30 * time.Second))
	case "mislabelled":
		health.Version = "0.1"
	}
	return health
}

func (m *machine) install(sequence uint64, content []byte) error {
	return m.updater.Install(m.t.Context(), must(firmware.Sign(manifestOf(sequence, content), key)), bytes.NewReader(content))
}

func (m *machine) update(sequence uint64, version, behaviour string) {
	m.t.Helper()
	must(0, m.install(sequence, program(version, behaviour)))
	must(0, m.updater.Settle(m.t.Context()))
}

func (m *machine) wantRunning(version string) {
	m.t.Helper()
	if state := m.state(); m.version != version || state.VersionOf(state.Current) != version || state.Trial != nil {
		m.t.Fatalf("%s runs, and the state is %+v; want %s", m.version, state, version)
	}
}

func wantError(t *testing.T, err error, says string) {
	t.Helper()
	if !strings.Contains(fmt.Sprint(err), says) {
		t.Errorf("got %v\nwant %q", err, says)
	}
}

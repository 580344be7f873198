package update

import (
	"context"
	"crypto/ed25519"
	"crypto/sha256"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/config"
	"apdugate/cmd/internal/cli"
	"apdugate/firmware"
)

// machine has the package 1.0.0, the release 2.0.0 on a stick, and the real updater in place of systemd's unit.
type machine struct {
	Orders
	release  firmware.Release
	stick    string
	progress strings.Builder
	updaters sync.WaitGroup
	// crash is how any version but the package's fails, if it does.
	crash string
}

func newMachine(t *testing.T) *machine {
	m := &machine{stick: t.TempDir()}
	m.Orders = Orders{Settings: config.Defaults().Update, IsRoot: true, Progress: &m.progress}
	m.Home = firmware.Home{Lasting: firmware.Folder(t.TempDir()), Volatile: firmware.Folder(t.TempDir()), MayForget: true}
	check(os.Mkdir(string(m.Home.LocalInbox().Folder), 0o700))
	check(m.Home.Store().Adopt(firmware.Package{Version: "1.0.0"}))

	public, private, _ := ed25519.GenerateKey(nil)
	m.Settings.Keys = []string{filepath.Join(m.stick, "release.pub")}
	check(os.WriteFile(m.Settings.Keys[0], pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: must(x509.MarshalPKIXPublicKey(public))}), 0o600))
	content := []byte("program")
	program := firmware.Program{Architecture: firmware.OwnArchitecture(), Size: int64(len(content)), SHA256: fmt.Sprintf("%x", sha256.Sum256(content))}
	manifest := firmware.Manifest{Product: firmware.Product, Version: "2.0.0", Sequence: 2, Signed: time.Now(), Programs: []firmware.Program{program}}
	check(os.WriteFile(filepath.Join(m.stick, manifest.FileName(program)), content, 0o600))
	m.release = must(firmware.Sign(manifest, private))

	updater := firmware.Updater{
		Store: m.Home.Store(), Gateway: m, Keys: []ed25519.PublicKey{public},
		Architecture: program.Architecture, Timing: m.Settings.Timing(), Log: slog.New(slog.DiscardHandler),
	}
	m.Systemctl = func(context.Context, ...string) (string, error) {
		m.updaters.Go(func() { _ = updater.Work(t.Context(), m.Home) }) // the files tell how it went
		return "", nil
	}
	return m
}

func (m *machine) install(ctx context.Context) error {
	defer m.updaters.Wait()
	return m.Install(ctx, m.release, m.stick)
}

func (*machine) CheckRestart(context.Context) error        { return nil }
func (*machine) Try(context.Context, string, string) error { return nil }
func (*machine) Hold(context.Context) (func(), error)      { return func() {}, nil }
func (*machine) Restart(context.Context)                   {}

func (m *machine) Health(context.Context) firmware.Health {
	state := must(LoadState(m.Home))
	version := state.VersionOf(state.Current)
	health := firmware.Health{Run: version, Version: version, Broker: true, Uptime: time.Hour}
	if state.Current.Slot != "" {
		health.Failure = m.crash
	}
	return health
}

func TestInstallAndRollBack(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newMachine(t)
		wantError(t, m.install(t.Context()), "")
		state := must(LoadState(m.Home))
		if got := Summarise(state, &api.UpdateState{Sequence: 1}); got.Current != "2.0.0" || got.Previous != "1.0.0" || got.Last.Sequence != 2 {
			t.Errorf("got %+v", got)
		}
		if got := Summarise(state, &api.UpdateState{Sequence: 3}); got.Last.Sequence != 3 {
			t.Errorf("with a later release under way: got %+v", got)
		}
		wantError(t, m.install(t.Context()), "installed already")
		wantError(t, m.RollBack(t.Context(), "ada"), "")
		m.updaters.Wait()
		wantError(t, m.install(t.Context()), "taken back by ada")
		wantError(t, m.RollBack(t.Context(), "ada"), "package")
		m.updaters.Wait()
		for _, want := range []string{"2.0.0 is on trial for at least 1m0s\n2.0.0 is installed\n", "1.0.0 is running again\n"} {
			if !strings.Contains(m.progress.String(), want) {
				t.Errorf("it said:\n%s", &m.progress)
			}
		}
	})
}

func TestAFailedTrialIsAnError(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newMachine(t)
		m.crash = "it ran out of memory"
		wantError(t, m.install(t.Context()), "2.0.0 was rolled back to 1.0.0: it ran out of memory")
	})
}

func TestAMistakeLeavesNoOrder(t *testing.T) {
	for want, spoil := range map[string]func(*machine){
		"only root":               func(m *machine) { m.IsRoot = false },
		"need the Debian package": func(m *machine) { check(os.Remove(m.Home.Path("state.json"))) },
		"no such file":            func(m *machine) { m.stick = t.TempDir() },
		"sign":                    func(m *machine) { m.release = newMachine(t).release },
	} {
		m := newMachine(t)
		spoil(m)
		wantError(t, m.install(t.Context()), want)
		if m.Home.HasLocalOrder() {
			t.Errorf("%s: there is an order", want)
		}
	}
}

func TestAnOrderOutlastsAnUpdaterThatDoesNotCome(t *testing.T) {
	for hint, startErr := range map[string]error{"the order stays": errors.New("no systemd"), "see apdugate update status": nil} {
		synctest.Test(t, func(t *testing.T) {
			m := newMachine(t)
			m.Systemctl = func(context.Context, ...string) (string, error) { return "", startErr }
			if err := m.install(t.Context()); !strings.Contains(cli.HintOf(err), hint) {
				t.Errorf("got %v", err)
			}
			wantError(t, m.RollBack(t.Context(), "ada"), "still busy with an earlier order")
		})
	}
}

func TestTheWayBackRunsFromThePackage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newMachine(t)
		wantError(t, m.install(t.Context()), "")
		runsFromSlot := func(want bool, commandLines ...string) {
			t.Helper()
			for _, line := range commandLines {
				if slot := must(SlotToRun(m.Home, strings.Fields(line))); (slot != "") != want {
					t.Errorf("%q runs from %q", line, slot)
				}
			}
		}
		runsFromSlot(true, "", "run", "unknown --flag", "update work", "--config adopt-package status")
		runsFromSlot(false, "update rollback", "--config x update --config=y rollback", "adopt-package", "reset-readers")
		check(m.Home.OrderRollback(firmware.Installed{}, ""))
		runsFromSlot(false, "update work")
		runsFromSlot(true, "run")
	})
}

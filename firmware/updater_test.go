package firmware_test

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"apdugate/firmware"
)

func onAMachine(t *testing.T, test func(*testing.T, *machine)) {
	synctest.Test(t, func(t *testing.T) { test(t, newMachine(t, newSDCard())) })
}

func TestTrial(t *testing.T) {
	for behaviour, reason := range map[string]string{
		"good": "", "slow-broker": "", "crashes": "crashed", "crashes-late": "crashed", "hangs": "not ready", "no-broker": "no connection to the broker",
		"flapping-broker": "no connection to the broker", "one-reader": `lacked the reader "twin"`, "restarts": "kept restarting", "mislabelled": `that ran was "0.1"`,
	} {
		t.Run(behaviour, func(t *testing.T) {
			onAMachine(t, func(t *testing.T, m *machine) {
				m.update(1, "1.1", "good")
				began := time.Now()
				if m.update(2, "1.2", behaviour); time.Since(began) > 6*time.Minute+time.Second {
					t.Errorf("the trial took %v", time.Since(began))
				}
				if reason == "" {
					m.wantRunning("1.2")
					return
				}
				m.wantRunning("1.1")
				err := m.install(2, program("1.2", behaviour))
				wantError(t, err, "not tried again")
				wantError(t, err, reason)
			})
		})
	}
}

func TestNoBrokerIsNoFailureWhereThereWasNone(t *testing.T) {
	onAMachine(t, func(_ *testing.T, m *machine) {
		m.offline = true
		m.update(1, "1.1", "no-broker")
		m.wantRunning("1.1")
	})
}

func TestRefusalsLeaveTheRunningVersionAlone(t *testing.T) {
	onAMachine(t, func(t *testing.T, m *machine) {
		m.update(4, "1.4", "good")
		m.update(5, "1.5", "good")
		content := program("1.6", "good")
		good, before := must(firmware.Sign(manifestOf(6, content), key)), m.state()
		changed, foreign := good, manifestOf(6, content)
		changed.Manifest = bytes.Replace(good.Manifest, []byte(`"sequence":6`), []byte(`"sequence":7`), 1)
		foreign.Programs[0].Architecture = firmware.ARMHF
		for says, c := range map[string]struct {
			release firmware.Release
			content []byte
		}{
			"SHA-256 differs":                        {good, bytes.Replace(content, []byte("good"), []byte("evil"), 1)},
			"not the one that was signed":            {good, append(slices.Clone(content), 0)},
			"cut short":                              {good, content[:len(content)-1]},
			"was changed":                            {changed, content},
			"no trusted key":                         {must(firmware.Sign(manifestOf(6, content), stranger)), content},
			"signed by no":                           {must(firmware.Sign(manifestOf(6, content))), content},
			"for [armhf], and this gateway is arm64": {must(firmware.Sign(foreign, key)), content},
			"4 is not above 5":                       {must(firmware.Sign(manifestOf(4, content), key)), content},
			"installed already":                      {must(firmware.Sign(manifestOf(5, content), key)), content},
		} {
			wantError(t, m.updater.Install(t.Context(), c.release, bytes.NewReader(c.content)), says)
			if m.state() != before || m.starts != 3 {
				t.Fatalf("%s: the state is %+v after %d starts", says, m.state(), m.starts)
			}
		}
		must(0, m.updater.RollBack(t.Context(), "by hand"))
		m.wantRunning("1.4")
		must(0, m.updater.RollBack(t.Context(), "by hand"))
		m.wantRunning("1.0")
		wantError(t, m.updater.RollBack(t.Context(), "by hand"), "nothing to go back to")
		must(0, m.updater.Install(t.Context(), must(firmware.Sign(manifestOf(6, content), stranger, key)), bytes.NewReader(content)))
	})
}

func TestNoSwitchThatCouldOnlyFail(t *testing.T) {
	onAMachine(t, func(t *testing.T, m *machine) {
		wantError(t, m.install(1, program("1.1", "unrunnable")), "it does not run")
		m.busyUntil = time.Now().Add(time.Minute)
		m.brokenFrom = time.Now().Add(time.Second)
		if wantError(t, m.install(1, program("1.1", "good")), "the anchors are gone"); m.starts != 1 || m.state().Highest != 0 {
			t.Errorf("the state is %+v after %d starts", m.state(), m.starts)
		}
	})
}

func TestLongTrialOutlivesAShortBreakAndAFullDisk(t *testing.T) {
	onAMachine(t, func(t *testing.T, m *machine) {
		m.updater.Timing.StableFor = time.Hour
		must(0, m.install(1, program("1.1", "blips")))
		m.disk.(*sdCard).before = func(operation string) error { return map[string]error{"write": syscall.ENOSPC}[operation] }
		must(0, m.updater.Settle(t.Context()))
		m.wantRunning("1.1")
	})
}

func TestRollbackNeverLandsBelowThePackage(t *testing.T) {
	onAMachine(t, func(t *testing.T, m *machine) {
		m.update(1, "1.1", "good")
		must(0, m.install(2, program("1.3", "crashes")))
		must(0, m.updater.Store.Adopt(firmware.Package{Version: "1.2"}))
		must(0, m.updater.Settle(t.Context()))
		m.wantRunning("1.2")
	})
}

func TestWhichReleaseRuns(t *testing.T) {
	onAMachine(t, func(t *testing.T, m *machine) {
		m.update(1, "1.1", "good")
		m.update(2, "1.2", "crashes")
		good, bad := manifestOf(1, program("1.1", "good")), manifestOf(2, program("1.2", "crashes"))
		before := m.state()
		must(0, m.updater.Store.Adopt(firmware.Package{Version: "1.1"}))
		if after := m.state(); !before.Runs(good) || before.Runs(bad) || !after.Runs(good) || after.Runs(manifestOf(3, program("1.1", "good"))) {
			t.Errorf("the states are %+v and %+v", before, after)
		}
	})
}

func TestReleaseFromTheBrokerHasToReachIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		home, content := newHome(t), program("1.1", "no-broker")
		m, manifest := newMachine(t, home.Lasting), manifestOf(1, content)
		m.offline = true
		must(0, home.AgentInbox().Put(must(firmware.Sign(manifest, key)), manifest.Programs[0], bytes.NewReader(content)))
		must(0, m.updater.Work(t.Context(), home))
		m.wantRunning("1.0")
	})
}

func TestNewGatewayTakesAnOldVersionOnlyIfSignedAgain(t *testing.T) {
	onAMachine(t, func(t *testing.T, m *machine) {
		content := program("0.9", "good")
		old := manifestOf(1, content)
		old.Signed = packaged.Date.Add(-time.Hour)
		wantError(t, m.updater.Install(t.Context(), must(firmware.Sign(old, key)), bytes.NewReader(content)), "older than the package 1.0")
		m.update(2, "0.9", "good")
		m.wantRunning("0.9")
	})
}

func TestNeverDuringACardSession(t *testing.T) {
	onAMachine(t, func(t *testing.T, m *machine) {
		m.busyUntil = time.Now().Add(15 * time.Minute)
		if err := m.install(1, program("1.1", "good")); !errors.Is(err, firmware.ErrBusy) || m.starts != 1 {
			t.Fatalf("got %v after %d starts", err, m.starts)
		}
		if m.update(1, "1.1", "good"); m.started.Before(m.busyUntil) {
			t.Error("the switch came during a session")
		}
		must(0, m.install(2, program("1.2", "no-broker")))
		m.busyUntil = time.Now().Add(time.Hour)
		must(0, m.updater.Settle(t.Context()))
		m.wantRunning("1.1")
	})
}

func TestRebootsDuringATrial(t *testing.T) {
	for orderly, want := range map[bool]string{true: "1.1", false: "1.0"} {
		onAMachine(t, func(t *testing.T, m *machine) {
			must(0, m.install(1, program("1.1", "good")))
			for range 3 {
				card := m.disk.(*sdCard)
				ctx, shutDown := context.WithCancel(t.Context())
				time.AfterFunc(30*time.Second, func() {
					if !orderly { // nothing more reaches the disk
						card.before = func(string) error { return syscall.EIO }
					}
					shutDown()
				})
				_ = m.updater.Settle(ctx)
				card.before = func(string) error { return nil }
				m.boot()
			}
			must(0, m.updater.Settle(t.Context()))
			m.wantRunning(want)
		})
	}
}

func TestPackageOverAnUpdatedGateway(t *testing.T) {
	for _, c := range []struct{ running, installed, want string }{
		{"1.2", "1.10", "1.10"}, {"1.2", "1.2", "1.2"}, {"1.2", "1.1", "1.2"}, {"1.2", "1.2~rc1", "1.2"}, {"1.2", "1.2+3.gabc", "1.2+3.gabc"},
		{"1.2+10.g0", "1.2+9.gf", "1.2+10.g0"}, {"0.9", "1.0", "0.9"}, // a reinstall does not undo a downgrade
	} {
		onAMachine(t, func(t *testing.T, m *machine) {
			m.update(7, c.running, "good")
			must(0, m.updater.Store.Adopt(firmware.Package{Version: c.installed}))
			m.boot()
			m.wantRunning(c.want)
			wantError(t, m.install(6, program("9", "good")), "not above 7")
		})
	}
}

func TestDamagedFilesFallBack(t *testing.T) {
	onAMachine(t, func(t *testing.T, m *machine) {
		m.update(1, "1.1", "good")
		m.update(2, "1.2", "good")
		card, state := m.disk.(*sdCard), m.state()
		card.names[state.Current.Slot].data[99] ^= 1
		if slot, damage := m.updater.Store.Choose(false); slot != state.Previous.Slot || damage == nil {
			t.Errorf("got %q, %v", slot, damage)
		}
		m.behaviour = "damaged"
		must(0, m.updater.Settle(t.Context()))
		m.wantRunning("1.1")

		for says, content := range map[string]string{"damaged": `{"format": 1, "current": {"slot": "../../tmp/x"}}`, "has format 2": `{"format": 2}`} {
			card.names["state.json"].data = []byte(content)
			slot, damage := m.updater.Store.Choose(false)
			wantError(t, m.install(3, program("1.3", "good")), says)
			if repaired := m.updater.Store.Adopt(packaged) == nil; slot != "" || damage == nil || repaired != (says == "damaged") {
				t.Errorf("%s: got %q, %v, repaired: %t", says, slot, damage, repaired)
			}
		}
	})
}

// The files in testdata were written by the first release, and must open in every later one.
func TestStoredFormatsOpen(t *testing.T) {
	state := must(firmware.Store{Disk: firmware.Folder("testdata/format1")}.Load())
	if state.Current.Version != "1.2" || state.Previous.Slot != "apdugate-a" || state.Highest != 2 || !state.Trial.Broker || state.Package != packaged {
		t.Errorf("got %+v", state)
	}
	release := must(firmware.ParseRelease(must(os.ReadFile("testdata/format1/release.json"))))
	if manifest := must(release.Verify([]ed25519.PublicKey{ed25519.PublicKey(key[32:])})); manifest.Programs[0] != state.Current.Program {
		t.Errorf("got %+v", manifest)
	}
}

func newHome(t *testing.T) firmware.Home {
	home := firmware.Home{Lasting: firmware.Folder(t.TempDir()), Volatile: firmware.Folder(t.TempDir()), MayForget: true}
	must(0, errors.Join(os.Mkdir(string(home.AgentInbox().Folder), 0o700), os.Mkdir(string(home.LocalInbox().Folder), 0o700)))
	return home
}

func TestUpdaterBelievesNothingInTheAgentsInbox(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		home, content := newHome(t), program("1.1", "good")
		m, manifest := newMachine(t, home.Lasting), manifestOf(1, content)
		inside := func(name string) string { return filepath.Join(string(home.AgentInbox().Folder), name) }
		outside := filepath.Join(t.TempDir(), "file")
		must(0, os.WriteFile(outside, content, 0o600))
		for _, c := range []struct {
			says   string
			meddle func() error
		}{
			{"SHA-256 differs", func() error { return os.WriteFile(inside("program"), program("1.1", "evil"), 0o600) }},
			{"no trusted key", func() error {
				return os.WriteFile(inside("release.json"), must(firmware.Sign(manifest, stranger)).Encode(), 0o600)
			}},
			{"cut short", func() error { return os.Truncate(inside("release.json"), 100) }},
			{"escapes", func() error { return errors.Join(os.Remove(inside("program")), os.Symlink(outside, inside("program"))) }},
			{"not a regular file", func() error {
				return errors.Join(os.Remove(inside("program")), syscall.Mkfifo(inside("program"), 0o600))
			}},
			{"", func() error { return os.WriteFile(inside("rollback"), nil, 0o600) }},
		} {
			must(0, home.AgentInbox().Put(must(firmware.Sign(manifest, key)), manifest.Programs[0], bytes.NewReader(content)))
			must(0, c.meddle())
			must(0, m.updater.Work(t.Context(), home))
			if says := home.LastAttempt().Error; !strings.Contains(says, c.says) || (says == "") != (m.version == "1.1") || home.AgentInbox().IsFull() {
				t.Errorf("got %q with %s running; want %q", says, m.version, c.says)
			}
		}
		m.wantRunning("1.1")
	})
}

func TestRollbackOrderCutsATrialShortAndCountsOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		home := newHome(t)
		m := newMachine(t, home.Lasting)
		m.update(1, "1.1", "good")
		must(0, m.install(2, program("1.2", "good")))
		onTrial, began := m.state().Current, time.Now()
		for range 2 {
			must(0, home.OrderRollback(onTrial, "by hand"))
			must(0, m.updater.Work(t.Context(), home))
			if m.wantRunning("1.1"); home.HasLocalOrder() || time.Since(began) > 5*time.Second {
				t.Errorf("the order took %v, or is still there", time.Since(began))
			}
		}
		must(0, home.OrderRollback(firmware.Installed{Version: "0.9", Sequence: 99}, "by hand"))
		must(0, m.updater.Work(t.Context(), home))
		wantError(t, errors.New(home.LastAttempt().Error), "1.1 has replaced 0.9 meanwhile")
	})
}

func FuzzRelease(f *testing.F) {
	genuine := must(firmware.Sign(manifestOf(1, program("1.1", "good")), key))
	f.Add(genuine.Encode(), genuine.Manifest)
	f.Fuzz(func(t *testing.T, file, manifest []byte) {
		release, _ := firmware.ParseRelease(file)
		if _, err := release.Verify([]ed25519.PublicKey{ed25519.PublicKey(key[32:])}); err == nil && !bytes.Equal(release.Manifest, genuine.Manifest) {
			t.Fatal("another manifest verifies")
		}
		if m, err := (firmware.Release{Format: 1, Manifest: manifest}).Unverified(); err == nil && strings.ContainsAny(m.FileName(m.Programs[0]), "/\\?#% ") {
			t.Fatalf("the file's name is %q", m.FileName(m.Programs[0]))
		}
	})
}

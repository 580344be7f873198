package firmware_test

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"apdugate/firmware"
)

const never = 1000 * time.Hour

// slowMachine finds its two readers and its broker some time after each start.
type slowMachine struct {
	*machine
	home                          firmware.Home
	ready, first, second, connect time.Duration
}

func newSlowMachine(t *testing.T) *slowMachine {
	home := newHome(t)
	m := &slowMachine{machine: newMachine(t, home.Lasting), home: home}
	m.updater.Gateway = m
	return m
}

func (m *slowMachine) Health(ctx context.Context) firmware.Health {
	health, up := m.machine.Health(ctx), time.Since(m.started)
	if up < m.ready {
		return firmware.Health{}
	}
	health.Uptime = up + time.Millisecond
	health.Broker = health.Broker && up >= m.connect
	found := slices.DeleteFunc([]time.Duration{m.first, m.second}, func(after time.Duration) bool { return up < after })
	health.Readers = health.Readers[:min(len(found), len(health.Readers))]
	return health
}

func (m *slowMachine) order(sequence uint64, behaviour string) {
	content := program(fmt.Sprint("1.", sequence), behaviour)
	manifest := manifestOf(sequence, content)
	must(0, m.home.LocalInbox().Put(must(firmware.Sign(manifest, key)), manifest.Programs[0], bytes.NewReader(content)))
}

func (m *slowMachine) work() { must(0, m.updater.Work(m.t.Context(), m.home)) }

// rebootAfter shuts the machine down while the updater works.
func (m *slowMachine) rebootAfter(span time.Duration) {
	ctx, cancel := context.WithTimeout(m.t.Context(), span)
	defer cancel()
	must(0, m.updater.Work(ctx, m.home))
	m.boot()
}

// rebootWhilePending lets a card session hold the release up until a reboot.
func (m *slowMachine) rebootWhilePending() {
	m.busyUntil = time.Now().Add(time.Hour)
	m.rebootAfter(time.Minute)
	m.busyUntil = time.Time{}
}

func TestTrialNeedsWhatTheGatewayHadBefore(t *testing.T) {
	for name, c := range map[string]struct {
		// lack is a behaviour that has to fail the trial.
		lack string
		// prepare runs with the release ordered.
		prepare func(*slowMachine)
	}{
		"ordered at boot, with a slow second reader": {"one-reader", func(m *slowMachine) { m.second = 20 * time.Second }},
		"ordered at boot, with a slow pcscd": {"one-reader", func(m *slowMachine) {
			m.first, m.second = 3*time.Minute, 3*time.Minute
		}},
		"ordered at boot, before the agent is ready":  {"one-reader", func(m *slowMachine) { m.ready = 20 * time.Second }},
		"ordered at boot, before the broker is there": {"no-broker", func(m *slowMachine) { m.connect = 20 * time.Second }},
		"pending over a reboot, with a very slow reader": {"one-reader", func(m *slowMachine) {
			m.rebootWhilePending()
			m.second = 4 * time.Minute
		}},
		"pending over a reboot, with a very slow network": {"no-broker", func(m *slowMachine) {
			m.rebootWhilePending()
			m.connect = 4 * time.Minute
		}},
		"pending over a reboot, after which the agent stays down": {"one-reader", func(m *slowMachine) {
			m.rebootWhilePending()
			m.ready = 2 * time.Minute
		}},
		"a reboot in mid-trial": {"one-reader", func(m *slowMachine) {
			m.rebootAfter(time.Minute)
			m.first, m.second = 2*time.Minute, 2*time.Minute
		}},
		"a reader that only the last update has seen": {"one-reader", func(m *slowMachine) {
			m.update(1, "1.1", "good")
			m.second = 4 * time.Minute
			m.boot()
		}},
	} {
		for _, behaviour := range []string{c.lack, "good"} {
			t.Run(name+"/"+behaviour, func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) {
					m := newSlowMachine(t)
					m.order(2, behaviour)
					c.prepare(m)
					m.work()
					state := m.state()
					if state.Highest != 2 || state.Trial != nil || (state.RolledBack == nil) != (behaviour == "good") {
						t.Errorf("the state is %+v, after %+v", state, state.RolledBack)
					}
				})
			})
		}
	}
}

// restartingMachine loses its readers for a while, just as its card session ends.
type restartingMachine struct{ *slowMachine }

func (m restartingMachine) Health(ctx context.Context) firmware.Health {
	health := m.slowMachine.Health(ctx)
	if since := time.Since(m.busyUntil); since >= 0 && since < time.Minute {
		health.Readers = nil
	}
	return health
}

func TestRestartOfPCSCDJustBeforeTheSwitch(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newSlowMachine(t)
		m.updater.Gateway = restartingMachine{m}
		m.busyUntil = time.Now().Add(8 * time.Minute)
		m.order(1, "one-reader")
		m.work()
		m.wantRunning("1.0")
		wantError(t, m.install(1, program("1.1", "good")), `lacked the reader "twin"`)
	})
}

func TestSwitchWaitsForReadersOnlySoLong(t *testing.T) {
	for name, c := range map[string]struct {
		prepare func(*slowMachine)
		waits   time.Duration
	}{
		"a healthy gateway":  {func(*slowMachine) { time.Sleep(time.Hour) }, 0},
		"just started":       {func(*slowMachine) {}, 30 * time.Second},
		"no reader, at boot": {func(m *slowMachine) { m.first, m.second = never, never }, 5 * time.Minute},
		"no reader, for long": {func(m *slowMachine) {
			m.first, m.second = never, never
			time.Sleep(time.Hour)
		}, 30 * time.Second},
		"one lost at the reboot": {func(m *slowMachine) {
			m.rebootWhilePending()
			m.second = never
		}, 5 * time.Minute},
		"one lost since the last update": {func(m *slowMachine) {
			m.update(1, "1.1", "good")
			m.second = never
			time.Sleep(time.Hour)
		}, 30 * time.Second},
		"an agent that is down": {func(m *slowMachine) { m.ready = time.Minute }, 30 * time.Second},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				m := newSlowMachine(t)
				m.order(2, "good")
				c.prepare(m)
				began := time.Now()
				m.work()
				m.wantRunning("1.2")
				if waited := m.started.Sub(began); waited != c.waits {
					t.Errorf("the switch came after %v; want %v", waited, c.waits)
				}
			})
		})
	}
}

func TestStoredBaselineOpensAndADamagedOneIsPassedOver(t *testing.T) {
	stored := must(os.ReadFile("testdata/format1/baseline.json"))
	for content, readers := range map[string]int{string(stored): 2, string(stored[:20]): 0, `{"format": 2}`: 0} {
		synctest.Test(t, func(t *testing.T) {
			m := newSlowMachine(t)
			must(0, os.WriteFile(m.home.Path("baseline.json"), []byte(content), 0o600))
			m.ready = never
			must(0, m.install(2, program("1.2", "good")))
			if trial := m.state().Trial; len(trial.Readers) != readers || trial.Broker != (readers > 0) {
				t.Errorf("%s gives %+v", content, trial)
			}
		})
	}
}

func TestUpdaterWithoutAnOrderWritesNothing(t *testing.T) {
	onAMachine(t, func(t *testing.T, m *machine) {
		m.update(1, "1.1", "good")
		m.disk.(*sdCard).before = func(operation string) error {
			t.Errorf("the disk got a %s", operation)
			return nil
		}
		m.boot()
		must(0, m.updater.Work(t.Context(), newHome(t)))
	})
}

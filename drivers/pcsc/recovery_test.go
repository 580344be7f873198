package pcsc

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"apdugate/drivers"
	"apdugate/drivers/drivertest"
	"apdugate/drivers/internal/sleep"
)

// unit does what apdugate-pcscd.service does. build/machine tests the real one.
type unit struct {
	folder   string
	restarts chan time.Time
}

func startUnit(t *testing.T, restart func()) unit {
	u := unit{t.TempDir(), make(chan time.Time, 100)}
	taken := filepath.Join(u.folder, "restarting-pcscd")
	// It never acts at the same instant as the driver, where the order would be left to chance.
	const lookEvery = time.Second + time.Microsecond
	go func() {
		for ctx := t.Context(); ctx.Err() == nil; sleep.For(ctx, lookEvery) {
			if os.Rename(filepath.Join(u.folder, "restart-pcscd"), taken) == nil {
				restart()
				u.restarts <- time.Now()
				os.Remove(taken)
			}
		}
	}()
	return u
}

func (u unit) watch(t *testing.T, d *fakeDaemon) *drivertest.Bench {
	driver := d.driver("identiv")
	driver.RecoverThrough(u.folder, slog.New(slog.DiscardHandler))
	driver.RememberHangsIn(u.folder + "/state")
	return drivertest.Watch(t, drivertest.Rig{Driver: driver})
}

func (u unit) wantRestarts(t *testing.T, want int) {
	t.Helper()
	synctest.Wait()
	if got := len(u.restarts); got != want {
		t.Fatalf("pcscd was restarted %d times, want %d", got, want)
	}
}

func withUnit(t *testing.T, test func(*testing.T, *fakeDaemon, unit, *drivertest.Bench)) {
	synctest.Test(t, func(t *testing.T) {
		d := newDaemon(t)
		u := startUnit(t, d.restart)
		b := u.watch(t, d)
		b.Await(drivers.Ready)
		test(t, d, u, b)
	})
}

func getStuck(t *testing.T, b *drivertest.Bench, card drivers.Card) {
	t.Helper()
	conn := b.Connect(card)
	if _, err := conn.Transmit(within(t, time.Second), endless); !errors.Is(err, context.DeadlineExceeded) {
		t.Fatalf("Transmit: %v", err)
	}
	_ = conn.Close(t.Context())
	if fault := b.Await(drivers.ReaderFault); fault.Reader != identiv || !errors.Is(fault.Err, drivers.ErrStuck) {
		t.Fatalf("got %+v", fault)
	}
}

// awaitComeback follows one reader through a restart of pcscd.
func awaitComeback(b *drivertest.Bench) drivers.Card {
	b.Await(drivers.CardRemoved)
	b.Await(drivers.ReaderDetached)
	b.Await(drivers.Fault)
	b.Await(drivers.ReaderAttached)
	card := b.Await(drivers.CardInserted).Card
	b.Await(drivers.Ready)
	return card
}

func TestStuckReaderShowsUntilItsCallReturns(t *testing.T) {
	withDaemon(t, func(t *testing.T, d *fakeDaemon, b *drivertest.Bench) {
		reader, card := plugIn(d, b, identiv, neverDone)
		getStuck(t, b, card)
		began := time.Now()
		if _, err := card.Connect(t.Context()); !errors.Is(err, drivers.ErrStuck) || time.Since(began) > 0 {
			t.Errorf("after %v Connect says %v", time.Since(began), err)
		}
		d.change(reader.pull)
		b.Await(drivers.ReaderRecovered)
	})
}

func TestStuckReaderRecoversEachTime(t *testing.T) {
	withUnit(t, func(t *testing.T, d *fakeDaemon, u unit, b *drivertest.Bench) {
		_, card := plugIn(d, b, identiv, neverDone)
		for round := 1; round <= 3; round++ {
			getStuck(t, b, card)
			card = awaitComeback(b)
			conn := b.Connect(card)
			b.Ping(conn)
			_ = conn.Close(t.Context())
			u.wantRestarts(t, round)
		}
		time.Sleep(time.Hour)
		u.wantRestarts(t, 3)
	})
}

func TestNoRestartUnderAnotherReadersSession(t *testing.T) {
	withUnit(t, func(t *testing.T, d *fakeDaemon, u unit, b *drivertest.Bench) {
		_, card := plugIn(d, b, identiv, neverDone)
		_, other := plugIn(d, b, "Identiv 01 00", drivertest.Mirror)
		foreign := d.plug("Token 00 00")
		session := b.Connect(other)
		getStuck(t, b, card)
		time.Sleep(10 * time.Minute)
		b.Ping(session)

		d.change(func() { foreign.isHeld = true })
		_ = session.Close(t.Context())
		time.Sleep(10 * time.Minute)
		u.wantRestarts(t, 0)

		d.change(func() { foreign.isHeld = false })
		time.Sleep(5 * time.Second)
		u.wantRestarts(t, 1)
	})
}

func TestRequestIsWithdrawnBeforeASessionStarts(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d, idle := newDaemon(t), unit{folder: t.TempDir()} // nothing takes its requests
		b := idle.watch(t, d)
		b.Await(drivers.Ready)
		_, card := plugIn(d, b, identiv, neverDone)
		_, other := plugIn(d, b, "Identiv 01 00", drivertest.Mirror)
		getStuck(t, b, card)
		synctest.Wait()
		folder := restartFolder(idle.folder)
		if !folder.has(requestFile) {
			t.Fatal("no restart was asked for")
		}
		began := time.Now()
		conn := b.Connect(other)
		b.Ping(conn)
		if folder.has(requestFile) || time.Since(began) > 0 {
			t.Errorf("the session waited %v, or pcscd may be restarted under it", time.Since(began))
		}
		_ = conn.Close(t.Context())
		if err := b.Await(drivers.ReaderFault).Err; !strings.Contains(err.Error(), "run sudo systemctl restart pcscd") {
			t.Errorf("with nothing to take its requests the driver says: %v", err)
		}
	})
}

func TestNoSessionStartsOnceARestartHasBegun(t *testing.T) {
	withUnit(t, func(t *testing.T, d *fakeDaemon, u unit, b *drivertest.Bench) {
		_, card := plugIn(d, b, identiv, drivertest.Mirror)
		if err := os.WriteFile(filepath.Join(u.folder, takenFile), nil, 0o600); err != nil {
			t.Fatal(err)
		}
		if _, err := card.Connect(t.Context()); !errors.Is(err, drivers.ErrRecovering) {
			t.Errorf("got %v", err)
		}
		time.Sleep(stoppedWithin) // so the unit has died
		b.Ping(b.Connect(card))
	})
}

func TestOnlyAHangIsWrittenDown(t *testing.T) {
	withUnit(t, func(t *testing.T, d *fakeDaemon, u unit, b *drivertest.Bench) {
		wantFiles := func(want int) {
			t.Helper()
			synctest.Wait()
			if files, _ := filepath.Glob(u.folder + "/state/*"); len(files) != want {
				t.Errorf("the files are %q, want %d", files, want)
			}
		}
		reader, card := plugIn(d, b, identiv, neverDone)
		conn := b.Connect(card)
		b.Ping(conn)
		time.Sleep(time.Minute)
		wantFiles(0)
		go func() {
			_, _ = conn.Transmit(t.Context(), endless)
			_ = conn.Close(t.Context())
		}()
		time.Sleep(hangsAfter)
		wantFiles(1) // before anyone has given up, since we may be killed
		d.change(reader.pull)
		wantFiles(0)
	})
}

func TestReaderLeftStuckByAnEarlierRunRecovers(t *testing.T) {
	for _, earlierRun := range []string{"gave up", "was killed", "was another program"} {
		synctest.Test(t, func(t *testing.T) {
			d := newDaemon(t)
			reader := d.plug(identiv)
			reader.insert(neverDone)
			time.Sleep(time.Second)
			u := startUnit(t, d.restart)
			earlier := d.driver()
			switch earlierRun {
			case "gave up":
				earlier.RememberHangsIn(u.folder + "/state")
			case "was killed": // too soon for the disk
				earlier.RecoverThrough(u.folder, slog.New(slog.DiscardHandler))
			}
			running, kill := context.WithCancel(t.Context())
			cards := make(chan drivers.Card, 1)
			go earlier.Watch(running, func(event drivers.Event) {
				if event.Kind == drivers.CardInserted {
					cards <- event.Card
				}
			})
			conn, err := (<-cards).Connect(t.Context())
			if err != nil {
				t.Fatal(err)
			}
			kill()
			_, _ = conn.Transmit(within(t, time.Second), endless)
			defer conn.Close(t.Context())

			b := u.watch(t, d)
			b.Await(drivers.ReaderAttached)
			b.Await(drivers.CardInserted)
			b.Await(drivers.Ready)
			if earlierRun == "was another program" { // which may keep a card for as long as it likes
				time.Sleep(10 * time.Minute)
				b.WantQuiet()
				u.wantRestarts(t, 0)
				return
			}
			b.Await(drivers.ReaderFault)
			b.Ping(b.Connect(awaitComeback(b)))
		})
	}
}

func TestMuteReaderIsNotTakenForAMuteCard(t *testing.T) {
	withUnit(t, func(t *testing.T, d *fakeDaemon, u unit, b *drivertest.Bench) {
		reader, card := plugIn(d, b, identiv, drivertest.Mirror)
		time.Sleep(time.Minute)
		d.change(func() { reader.isMute = true })
		if _, err := card.Connect(t.Context()); err == nil {
			t.Fatal("it connected")
		}
		b.Await(drivers.CardRemoved)
		if err := b.Await(drivers.ReaderFault).Err; !strings.Contains(err.Error(), "does not answer pcscd") {
			t.Errorf("got %v", err)
		}
		time.Sleep(5 * time.Second)
		u.wantRestarts(t, 1)
	})
}

func TestHangingDaemonIsRestarted(t *testing.T) {
	withUnit(t, func(t *testing.T, d *fakeDaemon, u unit, b *drivertest.Bench) {
		d.change(func() { d.frozen = make(chan struct{}) })
		if err := b.Await(drivers.Fault).Err; !errors.Is(err, errDaemonHangs) {
			t.Errorf("got %v", err)
		}
		b.Await(drivers.Ready)
		u.wantRestarts(t, 1)
	})
}

func TestRestartsThatDoNotHelpGrowRare(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := newDaemon(t)
		reader := d.plug(identiv)
		d.change(func() { reader.isMute = true })
		d.change(reader.look)
		u := startUnit(t, func() {})
		u.watch(t, d)
		time.Sleep(3*time.Hour + 10*time.Minute)
		var pauses []int
		for last := <-u.restarts; len(u.restarts) > 0; {
			next := <-u.restarts
			pauses = append(pauses, int(next.Sub(last).Minutes()))
			last = next
		}
		if !slices.Equal(pauses, []int{1, 2, 4, 8, 16, 32, 60, 60}) {
			t.Errorf("the pauses were %v minutes", pauses)
		}
	})
}

package pcsc

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"apdugate/drivers"
	"apdugate/drivers/drivertest"
	"apdugate/drivers/sim"
)

const identiv = "Identiv 00 00"

// contactless is a card with the ATR that a reader makes up for one.
type contactless struct{ sim.Card }

func (contactless) ATR() []byte { return []byte{0x3B, 0x80, 0x80, 0x01, 0x01} }

// neverDone has its reader ask for more time without end at the instruction 46.
var neverDone = sim.Func(func(ctx context.Context, command []byte) []byte {
	if command[1] == endless[1] {
		return nil
	}
	return drivertest.Mirror(ctx, command)
})

var endless = []byte{0x80, 0x46, 0, 0}

func newDaemon(t *testing.T) *fakeDaemon {
	daemon := newFakeDaemon()
	t.Cleanup(func() {
		daemon.restart()
		time.Sleep(time.Minute)
		synctest.Wait()
		if len(daemon.contexts) != 0 {
			t.Errorf("%d contexts were never released", len(daemon.contexts))
		}
	})
	return daemon
}

func (d *fakeDaemon) driver(matches ...string) *Driver {
	driver := New(matches...)
	driver.load = func() (library, error) { return d, nil }
	return driver
}

func withDaemon(t *testing.T, test func(*testing.T, *fakeDaemon, *drivertest.Bench)) {
	synctest.Test(t, func(t *testing.T) {
		daemon := newDaemon(t)
		bench := drivertest.Watch(t, drivertest.Rig{Driver: daemon.driver("identiv")})
		bench.Await(drivers.Ready)
		test(t, daemon, bench)
	})
}

func plugIn(d *fakeDaemon, b *drivertest.Bench, name string, card sim.Card) (*fakeReader, drivers.Card) {
	reader := d.plug(name)
	b.Await(drivers.ReaderAttached)
	reader.insert(card)
	return reader, b.Await(drivers.CardInserted).Card
}

func within(t *testing.T, limit time.Duration) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), limit)
	t.Cleanup(cancel)
	return ctx
}

func TestDriver(t *testing.T) {
	drivertest.RunOnFakeTime(t, func(t *testing.T) drivertest.Rig {
		daemon := newDaemon(t)
		reader := daemon.plug(identiv)
		return drivertest.Rig{Driver: daemon.driver(), Insert: reader.insert, Remove: reader.remove}
	})
}

func TestReadersComeAndGo(t *testing.T) {
	withDaemon(t, func(t *testing.T, d *fakeDaemon, b *drivertest.Bench) {
		d.plug("Other 00 00").insert(drivertest.Mirror)
		reader, first := plugIn(d, b, identiv, contactless{drivertest.Mirror})
		if first.Info().Technology == 0 {
			t.Error("a contactless ATR was not recognised")
		}
		d.change(func() { reader.movements += 2 }) // swapped between two looks
		if _, err := first.Connect(t.Context()); !errors.Is(err, drivers.ErrRemoved) {
			t.Errorf("connected to the next card in place of the first: %v", err)
		}
		b.Await(drivers.CardRemoved)
		b.Await(drivers.CardInserted)

		reader.remove()
		b.Await(drivers.CardRemoved)
		d.change(func() { delete(d.readers, identiv) })
		b.Await(drivers.ReaderDetached)
		time.Sleep(time.Minute)
		b.WantQuiet()
	})
}

func TestEveryPlaceOfPCSCDWorks(t *testing.T) {
	withDaemon(t, func(_ *testing.T, d *fakeDaemon, b *drivertest.Bench) {
		for i := range fakePlaces {
			_, card := plugIn(d, b, fmt.Sprintf("Identiv %02X 00", i), drivertest.Mirror)
			b.Ping(b.Connect(card))
		}
		time.Sleep(time.Minute)
		b.WantQuiet()
	})
}

func TestRefusalIsReportedOnceAndNamesPolkit(t *testing.T) {
	withDaemon(t, func(t *testing.T, d *fakeDaemon, b *drivertest.Bench) {
		d.change(func() { d.refusal = errSecurityViolation })
		if err := b.Await(drivers.Fault).Err; !strings.Contains(err.Error(), "polkit does not admit this user (0x8010006A)") {
			t.Errorf("got %v", err)
		}
		time.Sleep(time.Minute)
		d.change(func() { d.refusal = nil })
		b.Await(drivers.Ready)
	})
}

func TestHangingCallKeepsOnlyItsReaderBusy(t *testing.T) {
	withDaemon(t, func(t *testing.T, d *fakeDaemon, b *drivertest.Bench) {
		hang := make(chan struct{})
		_, card := plugIn(d, b, identiv, sim.Func(func(ctx context.Context, command []byte) []byte {
			<-hang
			return drivertest.Mirror(ctx, command)
		}))
		_, other := plugIn(d, b, "Identiv 01 00", drivertest.Mirror)
		conn := b.Connect(card)
		_, err := conn.Transmit(within(t, time.Second), endless)
		if !errors.Is(err, context.DeadlineExceeded) || !errors.Is(err, drivers.ErrInDoubt) {
			t.Errorf("Transmit: %v", err)
		}
		_ = conn.Close(t.Context())
		if _, err := card.Connect(within(t, time.Second)); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("Connect beside the hanging call: %v", err)
		}
		b.Ping(b.Connect(other))
		close(hang)
		b.Ping(b.Connect(card))
	})
}

func TestResetByTheReaderEndsOnlyThatConnection(t *testing.T) {
	withDaemon(t, func(t *testing.T, d *fakeDaemon, b *drivertest.Bench) {
		reader, card := plugIn(d, b, identiv, drivertest.Mirror)
		conn := b.Connect(card)
		d.change(func() { reader.tellHandles(errCardReset) })
		if _, err := conn.Transmit(t.Context(), []byte{0, 1, 2, 3}); !errors.Is(err, errCardReset) || errors.Is(err, drivers.ErrInDoubt) {
			t.Errorf("got %v", err)
		}
		_ = conn.Close(t.Context())
		b.Connect(card)
		b.WantQuiet()
	})
}

func TestMuteCardIsNamedAndGetsItsATRLater(t *testing.T) {
	withDaemon(t, func(t *testing.T, d *fakeDaemon, b *drivertest.Bench) {
		reader := d.plug(identiv)
		b.Await(drivers.ReaderAttached)
		d.change(func() { reader.cardIsMute = true })
		reader.insert(contactless{drivertest.Mirror})
		card := b.Await(drivers.CardInserted).Card
		if _, err := card.Connect(t.Context()); err == nil || !strings.Contains(err.Error(), "upside down") || len(card.Info().ATR) > 0 {
			t.Errorf("got %v and the ATR %X", err, card.Info().ATR)
		}
		d.change(func() { reader.cardIsMute = false })
		b.Ping(b.Connect(card))
		if info := card.Info(); len(info.ATR) == 0 || info.Technology == 0 {
			t.Errorf("the card is still %+v", info)
		}
		b.WantQuiet()
	})
}

func TestRenumberedReaderIsNamed(t *testing.T) {
	for _, match := range []string{"identiv 00 00", "00 00"} {
		synctest.Test(t, func(t *testing.T) {
			d := newDaemon(t)
			d.plug("Identiv 01 01") // another slot is another reader
			b := drivertest.Watch(t, drivertest.Rig{Driver: d.driver(match)})
			b.Await(drivers.Ready)
			d.plug("Identiv 01 00")
			if err := b.Await(drivers.Fault).Err; !strings.HasSuffix(err.Error(), `write match = "Identiv"`) {
				t.Errorf("got %v", err)
			}
			d.plug(identiv)
			b.Await(drivers.ReaderAttached)
			b.Await(drivers.Ready)
		})
	}
}

func TestOneRefusalIsNotBlamedOnPolkit(t *testing.T) {
	withDaemon(t, func(_ *testing.T, d *fakeDaemon, b *drivertest.Bench) {
		d.change(func() { d.refusal = errSecurityViolation })
		synctest.Wait()
		d.change(func() { d.refusal = nil })
		b.Await(drivers.Ready)
	})
}

func TestCardThatBouncedIsFoundAgain(t *testing.T) {
	withDaemon(t, func(t *testing.T, d *fakeDaemon, b *drivertest.Bench) {
		reader, card := plugIn(d, b, identiv, drivertest.Mirror)
		conn := b.Connect(card)
		d.change(func() { reader.bounced = true })
		_ = conn.Close(t.Context())
		b.Await(drivers.CardRemoved)
		b.Ping(b.Connect(b.Await(drivers.CardInserted).Card))
	})
}

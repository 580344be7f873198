package pn532_test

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
	"apdugate/drivers/pn532"
	"apdugate/drivers/sim"
	"apdugate/drivers/sim/pn532sim"
	"apdugate/scenario/apdu"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

var wirings = []pn532.Config{
	{Name: "spi", Bus: pn532.SPI}, {Name: "i2c", Bus: pn532.I2C}, {Name: "uart", Bus: pn532.UART},
	{Name: "spi with pins", Bus: pn532.SPI, ResetPin: pn532sim.ResetPin, IRQPin: pn532sim.IRQPin, CSPin: pn532sim.CSPin},
	{Name: "i2c with irq", Bus: pn532.I2C, IRQPin: pn532sim.IRQPin},
}

// reader is a driver's configuration and its simulated chip.
type reader struct {
	*pn532sim.Chip
	config pn532.Config
}

func newReader(config pn532.Config) reader {
	chip := pn532sim.New()
	if config.CSPin != "" {
		chip.SelectByPin()
	}
	config.Host, config.Port = chip, "port0"
	return reader{chip, config}
}

func (r reader) rig() drivertest.Rig {
	return drivertest.Rig{Driver: must(pn532.New(r.config)), Insert: r.Insert, Remove: r.Remove}
}

// onEveryBus runs a test on fake time.
func onEveryBus(t *testing.T, test func(*testing.T, reader)) {
	for _, config := range wirings {
		t.Run(config.Name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) { test(t, newReader(config)) })
		})
	}
}

func TestSuite(t *testing.T) {
	for _, config := range wirings {
		t.Run(config.Name, func(t *testing.T) {
			drivertest.RunOnFakeTime(t, func(*testing.T) drivertest.Rig { return newReader(config).rig() })
		})
	}
}

func TestLongestCommandAndAnswer(t *testing.T) {
	onEveryBus(t, func(t *testing.T, r reader) {
		b := drivertest.Start(t, r.rig())
		drivertest.Sweep(t, b.Connect(b.Insert(drivertest.Mirror)), []int{65535})
	})
}

func TestEndlessAnswerIsCutOff(t *testing.T) {
	onEveryBus(t, func(t *testing.T, r reader) {
		b := drivertest.Start(t, r.rig())
		conn := b.Connect(b.Insert(sim.Func(func(context.Context, []byte) []byte { return make([]byte, 70000) })))
		if _, err := conn.Transmit(t.Context(), []byte{0, 0xB0, 0, 0}); !errors.Is(err, drivers.ErrInDoubt) {
			t.Errorf("got %v", err)
		}
	})
}

var getUID = []byte{0xFF, 0xCA, 0, 0, 0}

func TestEveryKindOfCard(t *testing.T) {
	longATS := append([]byte{20, 0x78, 0x80, 0x80, 0x02}, "fifteen bytes.."...)
	longestATS := append([]byte{60, 0x08}, make([]byte, 58)...) // more than a short read takes
	onEveryBus(t, func(t *testing.T, r reader) {
		b := drivertest.Start(t, r.rig())
		for _, target := range []pn532sim.Target{
			{Technology: drivers.TypeA, UID: []byte("7 bytes"), SAK: 0x20, ATS: longATS, Card: drivertest.Mirror},
			{Technology: drivers.TypeA, UID: []byte("ten bytes."), SAK: 0x20, ATS: longestATS, Card: drivertest.Mirror},
			{Technology: drivers.TypeA, UID: []byte("tag1"), SAK: 0x08},
			{Technology: drivers.TypeB, UID: []byte("pupi"), Card: drivertest.Mirror},
			{Technology: drivers.TypeF, UID: []byte("an IDm..")},
		} {
			r.Present(target)
			card := b.Await(drivers.CardInserted).Card
			conn := b.Connect(card)
			time.Sleep(time.Minute)
			if got := must(conn.Transmit(t.Context(), getUID)); string(got) != string(target.UID)+"\x90\x00" || card.Info().Technology != target.Technology {
				t.Errorf("%s: the UID is %q, and the card is %+v", target.UID, got, card.Info())
			}
			if target.Card != nil {
				b.Ping(conn)
			} else if got := must(conn.Transmit(t.Context(), apdu.Select(nil))); apdu.Response(got).Status() != 0x6A81 {
				t.Errorf("%s took a command: %X", target.UID, got)
			}
			b.WantQuiet()
			b.Remove()
		}
	})
}

func TestGetData(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, card := newReader(wirings[0]), sim.Record(drivertest.Mirror)
		b := drivertest.Start(t, r.rig())
		r.Present(pn532sim.Target{Technology: drivers.TypeA, UID: []byte{1, 2, 3, 4}, SAK: 0x20, ATS: []byte{3, 0x08, 0x77}, Card: card})
		conn := b.Connect(b.Await(drivers.CardInserted).Card)
		for tail, want := range map[string]string{"\x00\x00\x04": "010203049000", "\x00\x00\x02": "6C04", "\x00\x00\x09": "010203046282", "\x01\x00\x00": "779000", "\x02\x00\x00": "6A81"} {
			if got := fmt.Sprintf("%X", must(conn.Transmit(t.Context(), []byte("\xFF\xCA"+tail)))); got != want {
				t.Errorf("FFCA%X: got %s, want %s", tail, got, want)
			}
		}
		if got := card.TakeCommands(); len(got) > 0 {
			t.Errorf("the card saw %X", got)
		}
	})
}

func TestRandomUIDAfterOurResetIsTheSameCard(t *testing.T) {
	onEveryBus(t, func(t *testing.T, r reader) {
		b := drivertest.Start(t, r.rig())
		for _, target := range []pn532sim.Target{{Technology: drivers.TypeA, SAK: 0x20, ATS: []byte{1}}, {Technology: drivers.TypeB}} {
			target.Card = drivertest.Mirror
			r.Present(target)
			card, uids := b.Await(drivers.CardInserted).Card, map[string]bool{}
			for range 5 {
				conn := b.Connect(card)
				uids[string(must(conn.Transmit(t.Context(), getUID)))] = true
				must(0, conn.Close(t.Context()))
				time.Sleep(time.Second)
			}
			if b.WantQuiet(); len(uids) < 2 {
				t.Error("the UID never changed")
			}

			// A look-alike takes its place between two presence checks.
			r.Present(target)
			if _, err := card.Connect(t.Context()); !errors.Is(err, drivers.ErrRemoved) {
				t.Errorf("another card passed for the first: %v", err)
			}
			b.Await(drivers.CardRemoved)
			b.Await(drivers.CardInserted)
			b.Remove()
		}
	})
}

func TestPresenceChecksLeaveASessionAlone(t *testing.T) {
	onEveryBus(t, func(t *testing.T, r reader) {
		b, card := drivertest.Start(t, r.rig()), sim.Record(drivertest.Mirror)
		conn := b.Connect(b.Insert(card))
		card.Take()
		time.Sleep(30 * time.Second)
		b.Ping(conn)
		if got := card.Take(); len(got) != 1 {
			t.Errorf("the card saw %X, where an empty entry is a reset", got)
		}
		began := time.Now()
		if b.Remove(); time.Since(began) > time.Second {
			t.Errorf("the removal was noticed after %v", time.Since(began))
		}
	})
}

func TestSlowCommand(t *testing.T) {
	onEveryBus(t, func(t *testing.T, r reader) {
		b := drivertest.Start(t, r.rig())
		conn := b.Connect(b.Insert(sim.Func(func(ctx context.Context, command []byte) []byte {
			select {
			case <-time.After(25 * time.Second):
			case <-ctx.Done():
			}
			return drivertest.Mirror(ctx, command)
		})))
		b.Ping(conn)
		b.WantQuiet()
	})
}

func TestIdleReaderIsQuickAndCalm(t *testing.T) {
	onEveryBus(t, func(t *testing.T, r reader) {
		b := drivertest.Start(t, r.rig())
		before := r.Transfers()
		time.Sleep(10 * time.Second)
		if rate := (r.Transfers() - before) / 10; rate > 200 {
			t.Errorf("an idle driver makes %d transfers a second", rate)
		}
		for offset := range 25 {
			time.Sleep(time.Duration(offset) * 10 * time.Millisecond)
			began := time.Now()
			if b.Insert(drivertest.Mirror); time.Since(began) > 300*time.Millisecond {
				t.Errorf("a card was noticed after %v", time.Since(began))
			}
			b.Remove()
		}
	})
}

func TestField(t *testing.T) {
	onEveryBus(t, func(t *testing.T, r reader) {
		b := drivertest.Watch(t, r.rig())
		field := b.Await(drivers.ReaderAttached).Field
		b.Await(drivers.Ready)
		b.Insert(drivertest.Mirror)
		must(0, field.Poll(t.Context(), drivers.TypeA))
		b.WantQuiet()
		must(0, field.Poll(t.Context(), 0))
		b.Await(drivers.CardRemoved)
		for range 100 {
			if time.Sleep(7 * time.Millisecond); r.FieldIsOn() {
				t.Fatal("the field is on")
			}
		}
		must(0, field.Poll(t.Context(), drivers.TypeB|drivers.TypeF))
		time.Sleep(time.Second)
		b.WantQuiet()
		must(0, field.Poll(t.Context(), drivers.AnyContactless))
		b.Await(drivers.CardInserted)
	})
}

func TestUnpluggedChip(t *testing.T) {
	onEveryBus(t, func(t *testing.T, r reader) {
		r.Unplug()
		b := drivertest.Watch(t, r.rig())
		wire := map[pn532.Bus]string{pn532.SPI: "MISO", pn532.I2C: "SDA", pn532.UART: "TX"}[r.config.Bus]
		if says := b.Await(drivers.Fault).Err.Error(); !strings.Contains(says, strings.ToUpper(string(r.config.Bus))+" port port0") || !strings.Contains(says, wire) {
			t.Errorf("the fault is %q", says)
		}
		time.Sleep(time.Minute)
		b.WantQuiet()

		r.Plug()
		b.Await(drivers.ReaderAttached)
		b.Await(drivers.Ready)
		card := sim.Record(drivertest.Mirror)
		conn := b.Connect(b.Insert(card))
		r.Unplug()
		if _, err := conn.Transmit(t.Context(), getUID[1:]); err == nil {
			t.Error("a chip without power answered")
		}
		for _, kind := range []drivers.EventKind{drivers.CardRemoved, drivers.ReaderDetached, drivers.Fault} {
			b.Await(kind)
		}
		b.Await(drivers.Fault) // now from trying to open it
		r.Plug()
		b.Await(drivers.ReaderAttached)
		again := b.Await(drivers.CardInserted).Card
		b.Await(drivers.Ready)
		if b.Ping(b.Connect(again)); len(card.TakeCommands()) != 1 {
			t.Error("the failed command was sent after all")
		}
	})
}

func TestStartsWhateverTheLastHostLeft(t *testing.T) {
	const samConfiguration, version, endlessPoll = "\x00\x00\xFF\x03\xFD\xD4\x14\x01\x17\x00", "\x00\x00\xFF\x02\xFE\xD4\x02\x2A\x00", "\x00\x00\xFF\x04\xFC\xD4\x4A\x01\x00\xE1\x00"
	for _, left := range []string{samConfiguration, version, endlessPoll} {
		onEveryBus(t, func(t *testing.T, r reader) {
			if firmware := must(must(pn532.New(r.config)).Probe(t.Context())); firmware != "1.6" || r.FieldIsOn() {
				t.Errorf("the firmware is %s, or the field was left on", firmware)
			}
			r.Plug() // which brings back polling for ever
			earlier := must(r.OpenI2C(""))
			for _, frame := range []string{"wake up", samConfiguration, left} {
				_ = earlier.Tx(0x24, []byte(frame), nil)
			}
			must(0, earlier.Tx(0x24, nil, make([]byte, 7))) // it took the ACK, and died
			b := drivertest.Start(t, r.rig())
			b.Ping(b.Connect(b.Insert(drivertest.Mirror)))
		})
	}
}

func TestPortErrorsSayWhatToDo(t *testing.T) {
	for _, c := range []struct {
		config pn532.Config
		want   string
	}{
		{pn532.Config{Bus: pn532.SPI, Port: "SPI99.9"}, "/dev/spidev99.9 does not exist; put dtparam=spi=on"},
		{pn532.Config{Bus: pn532.I2C, Port: "i2c999"}, "/dev/i2c-999 does not exist; put dtparam=i2c_arm=on"},
		{pn532.Config{Bus: pn532.UART, Port: t.TempDir() + "/tty"}, "/tty does not exist; plug"},
		{pn532.Config{Bus: pn532.SPI, Port: "I2C1"}, "is not an SPI port"},
		{pn532.Config{Bus: pn532.I2C, Port: "I2C1", CSPin: "GPIO4"}, "cs_pin is only for"},
		{pn532.Config{Bus: pn532.SPI, Port: "SPI0.0", CSPin: "GPIO4", IRQPin: "bcm 4"}, "the same pin"},
		{pn532.Config{Bus: "usb"}, "is not spi, i2c or uart"},
		{pn532.Config{Bus: pn532.SPI, Host: pn532sim.New(), ResetPin: "GPIO99"}, `reset_pin: there is no pin "GPIO99"`},
	} {
		driver, err := pn532.New(c.config)
		if err == nil {
			_, err = driver.Probe(t.Context())
		}
		if !strings.Contains(fmt.Sprint(err), c.want) {
			t.Errorf("got %v\nwant %s", err, c.want)
		}
	}
}

package pcsc

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"time"

	"apdugate/drivers"
	"apdugate/drivers/drivertest"
	"apdugate/drivers/sim"
	"apdugate/scenario/apdu"
)

var (
	verifyPIN = []byte{0x00, 0x20, 0x00, 0x01}
	useKey    = []byte{0x00, 0x88, 0x00, 0x00}
)

// pinCard lets its key be used from a VERIFY until it loses its power.
type pinCard struct {
	sim.Func
	verified bool
}

func (c *pinCard) Reset() { c.verified = false }

func (c *pinCard) Process(_ context.Context, command []byte) []byte {
	c.verified = c.verified || command[1] == verifyPIN[1]
	if !c.verified {
		return apdu.NewResponse(nil, 0x6982)
	}
	return apdu.NewResponse(nil, apdu.OK)
}

// runSession wants a card without an earlier session's PIN, which keeps this one's for longer than a blip.
func runSession(t *testing.T, b *drivertest.Bench, card drivers.Card) {
	t.Helper()
	conn := b.Connect(card)
	for _, step := range []struct {
		command []byte
		want    apdu.Status
	}{{useKey, 0x6982}, {verifyPIN, apdu.OK}, {useKey, apdu.OK}} {
		response, err := conn.Transmit(t.Context(), step.command)
		if err != nil || apdu.Response(response).Status() != step.want {
			t.Fatalf("%X: got %X, %v", step.command, response, err)
		}
		time.Sleep(time.Second)
	}
	_ = conn.Close(t.Context())
}

func TestPowerIsOffBetweenSessions(t *testing.T) {
	withDaemon(t, func(t *testing.T, d *fakeDaemon, b *drivertest.Bench) {
		pin := &pinCard{}
		reader, card := plugIn(d, b, identiv, pin)
		d.change(func() { pin.verified = true }) // by another program, which left the power on
		runSession(t, b, card)
		d.change(func() {
			if reader.powered {
				t.Error("the card kept its power")
			}
		})
		runSession(t, b, card)
	})
}

// No source says when or for how long a reader loses sight of a card, so these try all ways.
var allBlips = []blip{
	{lasts: 30 * time.Millisecond, unseen: true},
	{lasts: 300 * time.Millisecond},
	{lasts: 1200 * time.Millisecond},
	{lasts: 300 * time.Millisecond, onlyIfLeftOff: true},
	{lasts: 4 * time.Second},
	{lasts: 800 * time.Millisecond, twice: true},
	{after: 1300 * time.Millisecond, lasts: 500 * time.Millisecond},
	{after: 100 * time.Millisecond, lasts: 50 * time.Millisecond},
	{after: 800 * time.Millisecond, lasts: time.Second},
	{after: 400 * time.Millisecond, lasts: 400 * time.Millisecond, onlyIfLeftOff: true},
}

// look is what the gateway does with a new card.
func look(t *testing.T, b *drivertest.Bench, card drivers.Card) {
	_ = b.Connect(card).Close(t.Context())
	time.Sleep(3 * time.Second)
}

func TestBlipBreaksNoSession(t *testing.T) {
	for _, blip := range allBlips {
		t.Run(fmt.Sprintf("%+v", blip), func(t *testing.T) {
			withDaemon(t, func(t *testing.T, d *fakeDaemon, b *drivertest.Bench) {
				reader, card := plugIn(d, b, identiv, contactless{&pinCard{}})
				d.change(func() { reader.blip = blip })
				_ = b.Connect(card).Close(t.Context()) // the gateway's look, with a producer on its heels
				for _, idle := range []time.Duration{0, 0, 200 * time.Millisecond, 5 * time.Second, time.Hour} {
					time.Sleep(idle)
					runSession(t, b, card)
				}
				time.Sleep(time.Minute)
				b.WantQuiet()

				reader.remove()
				b.Await(drivers.CardRemoved)
			})
		})
	}
}

func TestUnlikelyBlipCountsFromTheSecondTime(t *testing.T) {
	for lasts, chip := range map[time.Duration]sim.Card{
		300 * time.Millisecond: &pinCard{},
		3 * time.Second:        contactless{&pinCard{}},
	} {
		withDaemon(t, func(t *testing.T, d *fakeDaemon, b *drivertest.Bench) {
			reader, card := plugIn(d, b, identiv, chip)
			d.change(func() { reader.blip = blip{lasts: lasts, onlyIfLeftOff: true} })
			_ = b.Connect(card).Close(t.Context())
			b.Await(drivers.CardRemoved)
			card = b.Await(drivers.CardInserted).Card
			look(t, b, card)
			runSession(t, b, card)
			runSession(t, b, card)
			time.Sleep(time.Minute)
			b.WantQuiet()
		})
	}
}

// These are from the seat of the next patient, whose card must not get the last one's handle.
func TestSwapIsNoBlip(t *testing.T) {
	mirror := drivertest.Mirror
	for name, c := range map[string]struct {
		first, second sim.Card
		after, lasts  time.Duration
	}{
		"a contact card, however quick": {mirror, mirror, 0, 100 * time.Millisecond},
		"a contactless one":             {contactless{mirror}, contactless{mirror}, 0, 100 * time.Millisecond},
	} {
		t.Run(name, func(t *testing.T) {
			withDaemon(t, func(t *testing.T, d *fakeDaemon, b *drivertest.Bench) {
				reader, card := plugIn(d, b, identiv, c.first)
				for range 3 {
					look(t, b, card)
					_ = b.Connect(card).Close(t.Context())
					time.Sleep(c.after)
					reader.remove()
					time.Sleep(c.lasts)
					reader.insert(c.second)
					b.Await(drivers.CardRemoved)
					next := b.Await(drivers.CardInserted).Card
					if _, err := card.Connect(t.Context()); !errors.Is(err, drivers.ErrRemoved) {
						t.Fatalf("the first card's handle reaches the second: %v", err)
					}
					card = next
					c.first, c.second = c.second, c.first
				}
			})
		})
	}
}

func TestSwapDuringAResetIsNoBlip(t *testing.T) {
	withDaemon(t, func(t *testing.T, d *fakeDaemon, b *drivertest.Bench) {
		reader, card := plugIn(d, b, identiv, drivertest.Mirror)
		look(t, b, card)
		d.change(func() { reader.blip = blip{lasts: time.Second} }) // to pcscd a hand looks the same
		if _, err := card.Connect(t.Context()); !errors.Is(err, drivers.ErrRemoved) {
			t.Errorf("got %v", err)
		}
		b.Await(drivers.CardRemoved)
		next := b.Await(drivers.CardInserted).Card // if it was the reader, that is known now
		b.Ping(b.Connect(next))
	})
}

func TestSwapOnAReaderThatBlips(t *testing.T) {
	same := contactless{drivertest.Mirror}
	for name, c := range map[string]struct {
		second       sim.Card
		after, lasts time.Duration
	}{
		"between two cuts": {same, 3 * time.Second, 100 * time.Millisecond},
		"too long":         {same, 0, 2 * time.Second},
		"another ATR":      {drivertest.Mirror, 0, 100 * time.Millisecond},
	} {
		t.Run(name, func(t *testing.T) {
			withDaemon(t, func(t *testing.T, d *fakeDaemon, b *drivertest.Bench) {
				reader, card := plugIn(d, b, identiv, same)
				d.change(func() { reader.blip = blip{lasts: 300 * time.Millisecond, onlyIfLeftOff: true} })
				look(t, b, card)
				if card.Info().Interruptions == 0 {
					t.Error("the gateway is not told that this may be another card")
				}
				_ = b.Connect(card).Close(t.Context())
				time.Sleep(c.after)
				reader.remove()
				time.Sleep(c.lasts)
				reader.insert(c.second)
				b.Await(drivers.CardRemoved)
				b.Await(drivers.CardInserted)
			})
		})
	}
}

func TestSessionNeverGoesOnAfterABlip(t *testing.T) {
	withDaemon(t, func(t *testing.T, d *fakeDaemon, b *drivertest.Bench) {
		reader, card := plugIn(d, b, identiv, contactless{drivertest.Mirror})
		conn := b.Connect(card)
		b.Ping(conn)
		reader.remove()
		time.Sleep(100 * time.Millisecond)
		stranger := sim.Record(contactless{drivertest.Mirror})
		reader.insert(stranger)
		time.Sleep(time.Second)
		_, err := conn.Transmit(t.Context(), useKey)
		if got := stranger.TakeCommands(); !errors.Is(err, drivers.ErrRemoved) || len(got) > 0 {
			t.Errorf("got %v, and the second card saw %X", err, got)
		}
	})
}

func TestReaderWithoutBlipsIsWaitedForOnlyAtFirst(t *testing.T) {
	withDaemon(t, func(t *testing.T, d *fakeDaemon, b *drivertest.Bench) {
		_, card := plugIn(d, b, identiv, contactless{drivertest.Mirror})
		for session := range 5 {
			began := time.Now()
			_ = b.Connect(card).Close(t.Context())
			if took := time.Since(began); session >= 2 && took > 0 {
				t.Errorf("session %d waited %v", session, took)
			}
		}
	})
}

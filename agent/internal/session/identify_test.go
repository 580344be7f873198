package session_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"apdugate/agent/internal/session"
	"apdugate/drivers"
	"apdugate/drivers/sim"
	"apdugate/scenario"
	"apdugate/scenario/apdu"
	"apdugate/scenario/text"
)

// scripted answers a command by the first of the pairs whose hex it starts with, and any other with 6D00.
func scripted(pairs ...string) sim.Func {
	return func(_ context.Context, command []byte) []byte {
		for i := 0; i < len(pairs); i += 2 {
			if strings.HasPrefix(fmt.Sprintf("%X", command), pairs[i]) {
				answer, _ := text.Hex(pairs[i+1])
				return answer
			}
		}
		return apdu.NewResponse(nil, 0x6D00)
	}
}

func healthCard(root string) sim.Func {
	return scripted("00A4040400", fmt.Sprintf("%X9000", controlParameters(root)), "00A4", "6A82")
}

var token = scripted("00A4", "6A82")

func (b *bench) put(reader string, card sim.Card) {
	b.slots[reader].reader.Insert(card)
	synctest.Wait()
}

func TestTypeNeedsEvidence(t *testing.T) {
	const selectEGK, describeEGK = "00A4040C07D2760001448000", "00A4040407D2760001448000"
	echo := sim.Func(func(_ context.Context, raw []byte) []byte {
		command, _ := apdu.Parse(raw)
		return apdu.NewResponse(controlParameters(string(command.Data)), apdu.OK)
	})
	egk, err := sim.NewEGK()
	if err != nil {
		t.Fatal(err)
	}
	for name, c := range map[string]struct {
		card sim.Card
		want session.CardType
	}{
		"eGK":             {egk, session.EGK},
		"contactless eGK": {egk.Contactless(sim.DefaultCAN), session.EGK},
		"HBA":             {healthCard(hbaRoot), session.HBA},
		"SMC-B":           {healthCard(smcbRoot), session.SMCB},
		"parameters cut short, as a real eGK's": {
			scripted("00A4040400", "6282015A 820178 83023F00 5F2D0100 8407D2760001448000 A181FA9103 9000"), session.EGK,
		},
		"describes only what is named": {
			scripted(describeEGK, "6F098407D2760001448000 9000", selectEGK, "9000", "00A4", "6A82"), session.EGK,
		},
		"describes nothing, and has EF.Version2": {
			scripted(selectEGK, "9000", "00A4", "6A82", "00B091", "EF0A C003020000 C103040502 9000"), session.EGK,
		},

		"9000 to every SELECT":     {scripted("00A4", "9000"), session.Unknown},
		"9000 to everything":       {scripted("", "9000"), session.Unknown},
		"the same data to all":     {scripted("", "EF05C103040502 9000"), session.Unknown},
		"repeats any name":         {echo, session.Unknown},
		"a bare 9000 to one name":  {scripted(selectEGK, "9000", describeEGK, "9000", "00A4", "6A82"), session.Unknown},
		"a terminal's card":        {healthCard(egkRoot[:6] + "\x03"), session.Unknown},
		"a longer name":            {healthCard(egkRoot + "\x01"), session.Unknown},
		"the name in another role": {scripted("00A4040400", "620BA5098407D2760001448000 9000"), session.Unknown},
		"a token":                  {token, session.Unknown},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				b := newBench(t, "r")
				b.put("r", c.card)
				if got := b.view("r"); got.Type != c.want || got.Fault != "" {
					t.Fatalf("got %+v, want %s", got, c.want)
				}
				if c.want != session.EGK {
					b.await(b.submit(b.der("a", "r", "", 0)), scenario.CodeCardType)
				}
			})
		})
	}
}

func FuzzFindType(f *testing.F) {
	f.Add(controlParameters(egkRoot))
	f.Add([]byte("\x62\x82\x01\x5A\x5F\x2D\x81"))
	f.Fuzz(func(t *testing.T, data []byte) {
		synctest.Test(t, func(t *testing.T) {
			b := newBench(t, "r")
			b.put("r", scripted("", fmt.Sprintf("%X9000", data)))
			if b.view("r").Type == session.EGK && !strings.Contains(string(data), egkRoot) {
				t.Errorf("%X passed for an eGK", data)
			}
		})
	})
}

// unreachable is a card that fails with an error, and has no ATR, until it is mended.
type unreachable struct {
	drivers.Card
	err    error
	mended atomic.Bool
}

func (c *unreachable) Info() drivers.CardInfo {
	if c.mended.Load() {
		return c.Card.Info()
	}
	return drivers.CardInfo{}
}

func (c *unreachable) Connect(ctx context.Context) (drivers.Conn, error) {
	if c.mended.Load() {
		return c.Card.Connect(ctx)
	}
	return nil, c.err
}

var errMute = errors.New("it may be upside down")

func (b *bench) spoil(reader string, err error) *unreachable {
	card := &unreachable{Card: b.slots[reader].device, err: err}
	<-b.engine.Insert(reader, card)
	return card
}

// openDefault leaves the choice of the card to the engine.
func (b *bench) openDefault() chan session.Outcome {
	return b.submit(b.der("a", "", "", 0))
}

func TestOnlyAUsableCardIsTheDefault(t *testing.T) {
	onlyEGK := []session.CardType{session.EGK}
	for name, c := range map[string]struct {
		types []session.CardType
		other func(b *bench, reader string)
	}{
		"an SMC-B":       {onlyEGK, func(b *bench, r string) { b.put(r, healthCard(smcbRoot)) }},
		"a token":        {onlyEGK, func(b *bench, r string) { b.put(r, token) }},
		"a mute card":    {nil, func(b *bench, r string) { b.spoil(r, errMute) }},
		"a card in use":  {nil, func(b *bench, r string) { b.spoil(r, drivers.ErrBusy) }},
		"a stuck reader": {onlyEGK, func(b *bench, r string) { b.engine.SetFaulty(r, true) }},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				b := newBenchFor(t, c.types, "first", "good", "last")
				c.other(b, "first")
				b.await(b.openDefault(), scenario.CodeMalformed)
				c.other(b, "last")
				if got := b.await(b.openDefault(), 0).Handle; got != b.view("good").Handle {
					t.Errorf("the session is on the card %s", got)
				}
			})
		})
	}
}

func TestWithoutAUsableCardTheCauseIsNamed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBench(t, "first", "second")
		b.put("first", healthCard(smcbRoot))
		b.put("second", token)
		b.await(b.openDefault(), scenario.CodeCardType)

		b.insert("second")
		b.spoil("second", errMute)
		if err := b.await(b.openDefault(), scenario.CodeCardLost).Err; !strings.Contains(err.Error(), "upside down") {
			t.Errorf("got %v", err)
		}
	})
}

func TestCardThatAnswersLateGetsItsATRAndType(t *testing.T) {
	for _, cause := range []error{errMute, drivers.ErrBusy, context.DeadlineExceeded} {
		synctest.Test(t, func(t *testing.T) {
			b := newBench(t, "r")
			card := b.spoil("r", cause)
			time.Sleep(time.Hour)
			before := b.view("r")
			if before.Fault == "" || before.Type != session.Unknown {
				t.Errorf("%v: at first it is %+v", cause, before)
			}
			card.mended.Store(true)
			time.Sleep(10 * time.Second)
			if got := b.view("r"); got.Fault != "" || got.Type != session.EGK || len(got.ATR) == 0 || got.Handle != before.Handle {
				t.Errorf("%v: later it is %+v", cause, got)
			}
		})
	}
}

func TestCardThatFallsMuteShowsItUntilItAnswers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBench(t, "r")
		card := b.spoil("r", errMute)
		card.mended.Store(true)
		b.await(b.submit(b.der("a", "r", "", 0)), 0)
		card.mended.Store(false)
		b.await(b.submit(b.der("a", "r", "", 0)), scenario.CodeCardLost)
		if got := b.view("r").Fault; got != errMute.Error() {
			t.Errorf("the fault is %q", got)
		}
		card.mended.Store(true)
		time.Sleep(10 * time.Second)
		if got := b.view("r").Fault; got != "" {
			t.Errorf("the fault is still %q", got)
		}
	})
}

// interrupted is a reader's card that a test can swap behind the driver's back.
type interrupted struct {
	drivers.Card
	chip          atomic.Pointer[sim.Func]
	interruptions atomic.Int32
}

func (c *interrupted) Info() drivers.CardInfo {
	info := c.Card.Info()
	info.Interruptions = int(c.interruptions.Load())
	return info
}

// From the seat of the next patient, whose card has the same ATR as the last one's.
func TestCardIsConfirmedAfterItsReaderLostSightOfIt(t *testing.T) {
	numbered := func(root, serial string) sim.Func {
		return scripted("00A4040400", fmt.Sprintf("%X9000", controlParameters(root)), "00B082", serial)
	}
	for name, c := range map[string]struct {
		second sim.Func
		want   scenario.Code
	}{
		"the same":          {numbered(egkRoot, "019000"), 0},
		"another patient's": {numbered(egkRoot, "029000"), scenario.CodeCardLost},
		"another type":      {numbered(smcbRoot, "019000"), scenario.CodeCardLost},
		"one behind PACE":   {numbered(egkRoot, "6982"), scenario.CodeCardLost},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				b, card := newBench(t, "r"), &interrupted{}
				card.chip.Store(new(numbered(egkRoot, "019000")))
				b.put("r", sim.Func(func(ctx context.Context, command []byte) []byte {
					return card.chip.Load().Process(ctx, command)
				}))
				card.Card = b.slots["r"].device
				<-b.engine.Insert("r", card)
				b.takeEvents("r")
				opener := b.der("a", "r", "", 0)

				card.chip.Store(&c.second)
				card.interruptions.Add(1)
				b.await(b.submit(opener), c.want)
				events, now := b.takeEvents("r"), b.view("r")
				isNew := slices.Equal(events, []session.EventKind{session.Removed, session.Inserted})
				if swapped := c.want != 0; isNew != swapped || (now.Handle != opener.Handle) != swapped || now.Fault != "" {
					t.Errorf("after the events %v the card is %+v", events, now)
				}
			})
		})
	}
}

func TestCardThatFailsOnlyOurCommandsServesWhereAnyTypeDoes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBenchFor(t, nil, "r")
		card := sim.Record(scripted("00A4", "90", "", "9000"))
		b.put("r", card)
		time.Sleep(time.Minute)
		card.Take()
		time.Sleep(time.Minute)
		if got, seen := b.view("r"), card.Take(); got.Fault != "" || len(seen) > 0 {
			t.Errorf("the card is %+v, and still sees %X", got, seen)
		}
	})
}

func TestRecoveryOfAnotherReaderIsNoFaultOfTheCard(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBench(t, "r")
		b.spoil("r", drivers.ErrRecovering)
		b.await(b.submit(b.der("a", "r", "", 0)), scenario.CodeBusy)
		if got := b.view("r").Fault; got != "" {
			t.Errorf("the fault is %q", got)
		}
	})
}

func TestCardThatFailedOurCommandsAtFirstGetsItsType(t *testing.T) {
	for _, failsFor := range []time.Duration{10 * time.Second, time.Hour} {
		synctest.Test(t, func(t *testing.T) {
			b, mended := newBenchFor(t, nil, "r"), time.Now().Add(failsFor)
			b.put("r", sim.Func(func(ctx context.Context, command []byte) []byte {
				if time.Now().Before(mended) {
					return []byte{0x90}
				}
				return healthCard(egkRoot)(ctx, command)
			}))
			time.Sleep(failsFor + 10*time.Second)
			opener := b.der("a", "r", "", 0)
			if failsFor == time.Hour {
				opener.CAN = sim.DefaultCAN
			}
			b.await(b.submit(opener), 0)
			if got := b.view("r"); got.Type != session.EGK {
				t.Errorf("after %v the card is %+v", failsFor, got)
			}
		})
	}
}

//go:build machine

package machine

import (
	"bytes"
	"slices"
	"strings"
	"testing"
	"time"

	"apdugate/agent/api"
	"apdugate/build/machine/internal/ccid"
	"apdugate/drivers/sim"
	"apdugate/scenario"
	"apdugate/scenario/apdu"
)

// slowCards leaves time for hundreds of blocks through an emulated USB controller.
const slowCards = "[cards]\ntimeout = '2m'\n"

const qemuReader = named("Gemalto")

// exchange is a command with the data of its answer.
type exchange struct {
	command scenario.Command
	data    []byte
}

func reverse(size int) exchange {
	ne := apdu.MaxShort
	if size >= apdu.MaxShort {
		ne = apdu.MaxExtended
	}
	return exchange{apdu.Command{INS: insReverse, Data: counted(size), Ne: ne}.Bytes(), reversed(counted(size))}
}

func count(size, ne int) exchange {
	return exchange{apdu.Command{INS: insCount, P1: byte(size >> 8), P2: byte(size), Ne: ne}.Bytes(), counted(size)}
}

// everyCase has the cases of ISO/IEC 7816-3 §12.1, short and extended, with lengths around the block sizes.
func everyCase(longest int) []exchange {
	return []exchange{
		{slow, nil}, // case 1, with time extensions
		count(1, apdu.MaxShort), count(256, apdu.MaxShort),
		count(257, apdu.MaxExtended), count(longest, apdu.MaxExtended),
		{verifyPIN, nil},
		{apdu.Command{INS: insVerify, Data: counted(300)}.Bytes(), nil},
		reverse(1), reverse(248), reverse(249), reverse(255), reverse(256), reverse(longest),
	}
}

// wantExchanges runs each as a scenario of one session.
func (b *bed) wantExchanges(card api.Card, exchanges []exchange) {
	b.t.Helper()
	session := b.open(card)
	for _, e := range exchanges {
		got := b.run(session, e.command)[0]
		if !bytes.Equal(got, apdu.NewResponse(e.data, apdu.OK)) {
			b.t.Fatalf("%.12X got %d bytes (%.12X), want %d of data", []byte(e.command), len(got), got, len(e.data))
		}
	}
	b.finish(session)
}

func TestT1AndT0(t *testing.T) {
	b := startGateway(t, slowCards)
	r := b.plugReader(1, "", newCard())

	// libccid cuts each command into blocks, and the card has to get it whole, and once.
	first := b.awaitCard(r)
	exchanges := everyCase(65535)
	b.wantExchanges(first, exchanges)
	log := r.TakeLog()
	for _, e := range exchanges {
		i := slices.Index(log, ccid.Command(e.command))
		if i < 0 || slices.Contains(log[i+1:], log[i]) {
			t.Errorf("%.12X did not reach the card once: %.24q", []byte(e.command), log)
		}
	}

	// On T=0 the gateway does the cutting.
	r.Remove()
	b.awaitEmpty(r)
	r.Insert(sim.T0(newCard()))
	second := b.awaitCard(r, first.Handle)
	wantText(t, b.pi.Run("apdugate selftest"), "T=0")
	r.TakeLog()
	b.wantExchanges(second, everyCase(2000))
	log = r.TakeLog()
	ofT0 := map[string]string{"GET RESPONSE": "00C0", "ENVELOPE": "00C2", "a corrected Le": "00B082000C"}
	for name, start := range ofT0 {
		if !slices.ContainsFunc(log, func(entry ccid.Entry) bool { return strings.HasPrefix(string(entry), start) }) {
			t.Errorf("the card never saw %s: %.24q", name, log)
		}
	}

	b.pi.PlugQEMUReader(sim.T0(newCard()))
	b.wantExchanges(b.awaitCard(qemuReader), everyCase(2000)[1:]) // this reader cannot ask for more time
}

func TestCardLosesPowerBetweenSessions(t *testing.T) {
	b := startGateway(t, "")
	b.wantPowerCuts(b.plugReader(1, "", newCard()))
}

func TestReaderThatTakesAPowerCutForARemoval(t *testing.T) {
	b := startGateway(t, "")
	r := b.plugReader(1, "", nil)
	r.LoseCardAtPowerOff(300 * time.Millisecond)
	r.Insert(contactless{newCard()})
	b.wantPowerCuts(r)
}

// wantPowerCuts has one session verify a PIN, and the next one try to use the key.
func (b *bed) wantPowerCuts(r *reader) {
	t := b.t
	card := b.awaitCard(r)
	b.wantEvents(api.ReaderConnected, api.CardInserted)
	b.awaitLEDs(leds{Ready: true})

	first := b.open(card)
	b.awaitLEDs(leds{Ready: true, Busy: true})
	b.run(first, verifyPIN)
	b.run(first, useKey)
	b.finish(first)
	second := b.open(card)
	results, err := second.Run(t.Context(), script(useKey))
	wantCode(t, err, scenario.CodeUnexpectedStatus)
	if results[0].Status() != 0x6982 {
		t.Errorf("the next session used the key: %X", results)
	}
	b.finish(second)
	b.awaitLEDs(leds{Ready: true})
	await(b, "a card without power", r.HasPower, func(has bool) bool { return !has })

	// The reader notes a loss of power only where there was some, so each one here is real.
	log := slices.DeleteFunc(r.TakeLog(), func(e ccid.Entry) bool { return e != ccid.PowerOff && !isOurs(e) })
	got := slices.Compact(log[max(slices.Index(log, ccid.Command(verifyPIN))-1, 0):])
	want := []ccid.Entry{
		ccid.PowerOff, ccid.Command(verifyPIN), ccid.Command(useKey), ccid.Command(readGDO),
		ccid.PowerOff, ccid.Command(useKey), ccid.Command(readGDO),
		ccid.PowerOff,
	}
	if !slices.Equal(got, want) {
		t.Errorf("the card went through %q, want %q", got, want)
	}
	// None of that looked like a removal.
	r.Remove()
	if removed := b.wantEvents(api.CardRemoved)[0]; removed.Parameters.CardHandle != card.Handle {
		t.Errorf("the card's handle has changed to %s", removed.Parameters.CardHandle)
	}
}

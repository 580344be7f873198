package agent_test

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/control"
	"apdugate/drivers"
	"apdugate/drivers/drivertest"
	"apdugate/drivers/pn532"
	"apdugate/drivers/seacl"
	"apdugate/drivers/sim"
	"apdugate/drivers/sim/pn532sim"
	"apdugate/scenario"
	"apdugate/scenario/text"
)

const withMaintenance = "[maintenance]\nenabled = true\nlab_limit = '2h'\n[cards]"

// tool is a test tool's side of a loan.
type tool struct {
	g    *gateway
	conn *control.Conn
}

func (g *gateway) lend(reader string) tool {
	conn := g.dialLocally()
	must(conn.Do(g.t.Context(), control.Request{Op: control.Lend, Reader: reader}))
	return tool{g, conn}
}

// want takes lines of "REQUEST HEX = PATTERN", for the response or for "LAYER CODE".
func (l tool) want(timeout time.Duration, lines ...string) {
	l.g.t.Helper()
	for _, line := range lines {
		request, pattern, _ := strings.Cut(line, " = ")
		number, digits, _ := strings.Cut(request, " ")
		response := must(l.conn.Do(l.g.t.Context(), control.Request{Op: control.Lab, Lab: seacl.Request(must(strconv.Atoi(number))), Command: must(text.Hex(digits)), Duration: timeout})).Lab
		got := response.Response
		if failure, ok := errors.AsType[*seacl.Error](response.Err()); ok {
			got = fmt.Sprint(failure.Layer, " ", int(failure.Code))
		}
		if !regexp.MustCompile("^" + pattern + "$").MatchString(got) {
			l.g.t.Errorf("%s: got %q, %v", line, got, response.Err())
		}
	}
}

func TestLendingAContactReader(t *testing.T) {
	g := start(t, "[cards]", withMaintenance, `"10s"`, `"10m"`)
	g.event(api.CardInserted)
	opener := signed(g.signer, content("", 0))
	l := g.lend("")
	g.event(api.MaintenanceStarted)
	g.call("practice", opener, 4093)
	l.want(time.Minute, "1 = apdugate 1.2.3, reader: front.*", "6 00B0820000 = 5A0A.*9000", "6 0000 = 6700", "6 = client -5", "10 = 3B90.*", "11 = 3B90.*", "18 = ", "19 = ",
		"7 00B0820000 = terminal -5", "8 00 = terminal -5", "9 01 = terminal -5", "12 = terminal -5", "13 = terminal -5", "14 = terminal -5", "17 = terminal -5")

	// The tool's timeout counts, and not the gateway's.
	g.locked(func() { g.special = func(context.Context, []byte) []byte { return nil } })
	l.want(300*time.Millisecond, "6 80EE0000 = card -1")
	g.call("practice", opener, 4093)
	l.want(time.Minute, "6 00B0820000 = card -4", "10 = 3B90.*", "6 00B0820000 = 5A0A.*")

	// The next patient's card is neither the producers', nor taken for the last one.
	next := sim.Record(must(sim.NewEGK()))
	g.front.Insert(next)
	g.event(api.CardInserted)
	next.Take()
	g.call("practice", opener, 4093)
	l.want(time.Minute, "6 00B0820000 = card -4", "6 00B0820000 = card -4")
	if got := next.Take(); len(got) > 0 {
		t.Errorf("the next card saw %X", got)
	}
	if !g.call("practice", api.Request{Op: api.GetCards}, 0).Cards[0].Locked {
		t.Error("a lent card shows as free")
	}
	must(g.dialLocally().Do(t.Context(), control.Request{Op: control.Unlock}))
	if _, err := l.conn.Next(t.Context()); !strings.Contains(fmt.Sprint(err), "taken the reader back") {
		t.Errorf("got %v", err)
	}
	g.event(api.MaintenanceEnded)

	// A tool that leaves is not waited for, however long it would have waited for the card.
	g.front.Insert(g.card)
	g.event(api.CardInserted)
	arrived := make(chan struct{})
	g.locked(func() { g.special = func(context.Context, []byte) []byte { close(arrived); return nil } })
	l = g.lend("")
	l.conn.Send(control.Request{Op: control.Lab, Lab: seacl.Transmit, Command: specialCommand, Duration: time.Hour})
	<-arrived
	l.conn.Close()
	g.event(api.MaintenanceEnded)
	g.call("practice", opener, 0)
}

func TestWhenNothingIsLent(t *testing.T) {
	g := start(t)
	refused := func(request control.Request, want scenario.Code) {
		t.Helper()
		request.Op = control.Lend
		if _, err := g.dialLocally().Do(t.Context(), request); !errors.Is(err, want) {
			t.Errorf("got %v, want %d", err, want)
		}
	}
	refused(control.Request{}, control.CodeMaintenanceOff)
	must(0, g.agent.Reload(g.configure("[cards]", withMaintenance)))
	refused(control.Request{Duration: 3 * time.Hour}, scenario.CodeMalformed)
	g.open()
	refused(control.Request{}, scenario.CodeLocked)

	conn := g.dialLocally()
	must(conn.Do(t.Context(), control.Request{Op: control.Lend, Reader: "back", Duration: 50 * time.Millisecond}))
	if _, err := conn.Next(t.Context()); !errors.Is(err, scenario.CodeTooLate) {
		t.Errorf("got %v", err)
	}
	g.event(api.MaintenanceEnded)
	g.lend("back").want(time.Minute, "10 = card -4")
}

func TestLendingAPN532(t *testing.T) {
	g, chip := start(t), pn532sim.New()
	g.stop()
	g.more = []drivers.Driver{must(pn532.New(pn532.Config{Name: "radio", Bus: pn532.SPI, Host: chip}))}
	// With a random UID the driver would go by the clock, and take a reset that is held up for a swap of cards.
	uid := []byte{1, 2, 3, 4}
	ats := []byte{0x05, 0x78, 0x80, 0x80, 0x02}
	chip.Present(pn532sim.Target{Technology: drivers.TypeA, UID: uid, SAK: 0x20, ATS: ats, Card: drivertest.Mirror})
	g.run("[cards]", withMaintenance)
	l := g.lend("radio")
	l.want(time.Minute, "6 80100000 = 9000", "7 80100000 = 9000", "8 80100000 = card -4", "9 0200 = card -4", "11 = 3B808001.*",
		"12 = ", "6 80100000 = terminal -4", "15 = ")
	if chip.FieldIsOn() {
		t.Error("the field is on")
	}
	l.want(time.Minute, "13 = ", "14 = ", "10 = 3B.*")
	l.want(time.Nanosecond, "12 = ")
	l.want(time.Minute, "13 = ", "10 = 3B.*", "15 = ", "10 = card -4", "14 = ", "7 80100000 = 9000", "15 = ")
	chip.Present(pn532sim.Target{Technology: drivers.TypeB, UID: uid, Card: drivertest.Mirror})
	l.want(time.Minute, "8 80100000 = 9000", "16 = ")

	felica := sim.Record(sim.Func(func(_ context.Context, frame []byte) []byte {
		return map[byte][]byte{0: {6, 0, 0xFF, 0xFF, 0, 0}}[frame[1]]
	}))
	chip.Present(pn532sim.Target{Technology: drivers.TypeF, UID: []byte("an IDm.."), Card: felica})
	l.want(time.Minute, "9 0200 = 0600FFFF00000921")
	felica.Take()
	l.want(time.Minute, "9 0300 = client -5", "6 80100000 = card -4", "9 0277 = card -1", "9 0277 = card -1", "9 0277 = card -1", "9 0200 = 0600FFFF00000921", "12 = ")
	if log := felica.Take(); slices.IndexFunc(log, func(entry []byte) bool { return entry == nil }) != 4 {
		t.Errorf("the card saw %X, where an empty entry is a reset", log)
	}

	chip.Insert(drivertest.Mirror)
	l.conn.Close() // with the field off
	ended := g.event(api.MaintenanceEnded)
	for g.event(api.CardInserted).Seq < ended.Seq {
		continue
	}
}

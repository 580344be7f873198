package agent_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"periph.io/x/conn/v3/gpio"

	"apdugate/agent/api"
	"apdugate/agent/control"
	"apdugate/drivers"
)

// puppet is a driver that reports what a test tells it to.
type puppet chan drivers.Event

func (p puppet) Watch(ctx context.Context, report func(drivers.Event)) {
	report(drivers.Event{Kind: drivers.Ready})
	for {
		select {
		case event := <-p:
			report(event)
		case <-ctx.Done():
			return
		}
	}
}

const usbReader = "Identiv 01 00"

func startWithPuppet(t *testing.T, edits ...string) (*gateway, puppet) {
	g, driver := start(t), make(puppet)
	g.stop()
	g.more = []drivers.Driver{driver}
	g.run(edits...)
	driver <- drivers.Event{Kind: drivers.ReaderAttached, Reader: usbReader}
	return g, driver
}

func (g *gateway) awaitWarning(part string, want bool) api.Status {
	g.t.Helper()
	return g.awaitStatus(func(status api.Status) bool {
		return len(status.Readers) == 3 && strings.Contains(strings.Join(status.Warnings, "\n"), part) == want
	})
}

func (g *gateway) awaitFaultLight(want gpio.Level) {
	g.t.Helper()
	for began := time.Now(); g.pins[2].Read() != want; time.Sleep(time.Millisecond) {
		if time.Since(began) > 30*time.Second {
			g.t.Fatalf("the fault LED is not %v", want)
		}
	}
}

func TestStuckReaderShowsEverywhere(t *testing.T) {
	g, driver := startWithPuppet(t)
	g.awaitFaultLight(gpio.Low)
	stuck := drivers.Event{Kind: drivers.ReaderFault, Reader: usbReader, Err: fmt.Errorf("%w; wait", drivers.ErrStuck)}
	driver <- stuck
	if reader := g.awaitWarning(usbReader+": the reader is stuck", true).Readers[0]; reader.Fault != stuck.Err.Error() {
		t.Errorf("the status has %+v", reader)
	}
	g.awaitFaultLight(gpio.High)
	_, err := g.dialLocally().Do(t.Context(), control.Request{Op: control.RunSelfTest, Reader: "identiv"})
	if err == nil || !strings.Contains(err.Error(), "stuck") {
		t.Errorf("selftest says %v", err)
	}

	driver <- drivers.Event{Kind: drivers.ReaderRecovered, Reader: usbReader}
	g.awaitWarning("stuck", false)
	g.awaitFaultLight(gpio.Low)

	driver <- stuck
	g.awaitWarning("stuck", true)
	driver <- drivers.Event{Kind: drivers.ReaderDetached, Reader: usbReader}
	driver <- drivers.Event{Kind: drivers.ReaderAttached, Reader: usbReader}
	g.awaitWarning("stuck", false)
}

type muteCard struct{}

func (muteCard) Info() drivers.CardInfo { return drivers.CardInfo{} }

func (muteCard) Connect(context.Context) (drivers.Conn, error) {
	return nil, errors.New("it may be upside down")
}

func TestMuteCardShowsAndIsNoDefault(t *testing.T) {
	g, driver := startWithPuppet(t)
	driver <- drivers.Event{Kind: drivers.CardInserted, Reader: usbReader, Card: muteCard{}}
	g.awaitWarning(usbReader+": it may be upside down", true)
	g.awaitFaultLight(gpio.High)
	cards := g.call("practice", api.Request{Op: api.GetCards}, 0).Cards
	if cards[0].Fault == "" || cards[1].Fault != "" {
		t.Errorf("the cards are %+v", cards)
	}
	g.open()

	driver <- drivers.Event{Kind: drivers.CardRemoved, Reader: usbReader}
	g.awaitWarning("upside down", false)
	g.awaitFaultLight(gpio.Low)
}

func TestRuleThatHasLostItsReaderIsNamed(t *testing.T) {
	g, _ := startWithPuppet(t, `"fr*t"`, `"Identiv 00 00"`)
	const advice = `reaches no reader with "Identiv 00 00"; pcscd's first number changes, so write "Identiv * 00"`
	if status := g.awaitWarning("[[access]] 2 "+advice, true); strings.Contains(fmt.Sprint(status), "clinic") {
		t.Errorf("other clients learn this one's name: %v", status.Warnings)
	}
	local := must(g.dialLocally().Do(t.Context(), control.Request{Op: control.GetStatus})).Status
	if !slices.Contains(local.Warnings, "[[access]] 2, for clinic, "+advice) {
		t.Errorf("a technician sees %q", local.Warnings)
	}
	must(0, g.agent.Reload(g.configure(`"fr*t"`, `"Identiv * 00"`)))
	g.awaitWarning("[[access]]", false)
}

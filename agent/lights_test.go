package agent_test

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"periph.io/x/conn/v3/gpio"
	"periph.io/x/conn/v3/gpio/gpiotest"

	"apdugate/agent/control"
	"apdugate/agent/doctor"
)

// ledPin can be taken by another program.
type ledPin struct {
	gpiotest.Pin
	taken atomic.Bool
}

func (p *ledPin) Out(level gpio.Level) error {
	if p.taken.Load() {
		_ = p.Pin.Out(gpio.Low)
		return errors.New("GPIO17 is in use; stop that program")
	}
	return p.Pin.Out(level)
}

func TestDarkLEDIsReportedAndComesBack(t *testing.T) {
	g := start(t, "[cards]", "[leds]\nready = 'GPIO17'\n[cards]")
	local := g.dialLocally()
	await := func(warned bool, level gpio.Level) {
		t.Helper()
		for began := time.Now(); ; time.Sleep(10 * time.Millisecond) {
			warnings := must(local.Do(t.Context(), control.Request{Op: control.GetStatus})).Status.Warnings
			named := slices.Contains(warnings, "an LED is dark: ready: GPIO17 is in use; stop that program")
			if named == warned && g.pins[0].Read() == level {
				return
			}
			if time.Since(began) > 20*time.Second {
				t.Fatalf("the LED is %v, and the warnings are %q", g.pins[0].Read(), warnings)
			}
		}
	}
	wantFinding := func(want string) {
		t.Helper()
		var got string
		doctor.Examine(t.Context(), doctor.Options{Path: filepath.Join(g.dir, "config.toml")}, func(f doctor.Finding) {
			if f.Check == "LEDs" {
				got = fmt.Sprintf("%s %s => %s", f.Verdict, f.Detail, f.Fix)
			}
		})
		if !strings.HasPrefix(got, want) {
			t.Errorf("doctor says %q, want %q", got, want)
		}
	}
	await(false, gpio.High)
	g.pins[0].taken.Store(true)
	await(true, gpio.Low)
	wantFinding("fail an LED is dark: ready: GPIO17 is in use => stop that program")
	g.pins[0].taken.Store(false)
	await(false, gpio.High)
	wantFinding("ok")

	g.pins[0].taken.Store(true)
	_, err := local.Do(t.Context(), control.Request{Op: control.Identify})
	if !strings.Contains(fmt.Sprint(err), "ready: GPIO17 is in use") {
		t.Errorf("asking for all LEDs gave %v", err)
	}
}

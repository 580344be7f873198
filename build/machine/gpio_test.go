//go:build machine

package machine

import (
	"fmt"
	"strings"
	"sync/atomic"
	"testing"

	"periph.io/x/conn/v3/gpio"

	"apdugate/agent/api"
	"apdugate/agent/client"
	"apdugate/build/machine/internal/guest"
	"apdugate/drivers/sim"
	"apdugate/drivers/sim/pn532sim"
	"apdugate/scenario"
)

const (
	pn532Configuration = `
[[reader]]
driver = "pn532"
name = "front"
bus = "uart"
port = %q
reset_pin = "GPIO20"
`
	front = named("front")

	// lateRights has udev hold the GPIO device back until a test lets it go. On a real machine it is a race.
	lateRights = `ACTION=="add", KERNEL=="gpiochip*", ` +
		`PROGRAM="/bin/sh -c 'until [ -e /run/go-on ]; do sleep 1; done'"` + "\n"
)

func TestLEDsAndPN532AfterAColdBoot(t *testing.T) {
	const can = "123123"
	b := resume(t, fmt.Sprintf(pn532Configuration, "/dev/ttyS0")+slowCards)
	b.pi.Append("/etc/udev/rules.d/10-late.rules", lateRights)
	b.pi.Append("/etc/udev/udev.conf", "event_timeout=3600\n")
	b.pi.Run("sync")
	b.pi.CutPower()

	// The chip is held in reset until the gateway raises the pin.
	chip := pn532sim.New()
	chip.Insert(must(sim.NewEGK()).Contactless(can))
	resetPin := must(chip.Pin(pn532sim.ResetPin))
	var resets atomic.Int32
	b.pi.Wire("GPIO20", func(level gpio.Level) {
		must(0, resetPin.Out(level))
		if level == gpio.High {
			resets.Add(1)
		}
	})
	terminal, stop, err := chip.ServeTerminal()
	must(0, err)
	t.Cleanup(stop)
	b.pi.Serial = terminal
	b.pi.PowerOn(guest.Virt)
	b.pi.AwaitLogin()

	run := b.awaitOnline().BootID
	wantText(t, b.pi.Run("stat -c '%G %a' /dev/gpiochip0"), "root 600")
	b.awaitStatus("a warning of the dark LEDs", func(s api.Status) bool { return anySays(s.Warnings, "LED") })
	wantText(t, b.pi.Refused("apdugate selftest --leds on"), "LED")
	b.awaitLEDs(leds{})

	b.pi.Run("touch /run/go-on")
	card := b.awaitCard(front)
	b.awaitLEDs(leds{Ready: true})
	target := client.Target{Device: device, CardHandle: card.Handle}
	options := client.SessionOptions{CAN: can, TimeSpan: scenario.MaxTimeSpan}
	session, err := b.producer.Open(t.Context(), target, b.site.Signer(), options)
	if err != nil {
		t.Fatal(err)
	}
	b.awaitLEDs(leds{Ready: true, Busy: true})
	b.finish(session)
	b.awaitStatus("no warning", func(s api.Status) bool { return len(s.Warnings) == 0 })
	b.awaitHealthyDoctor()

	// A chip that hangs comes back only through its reset pin.
	before := resets.Load()
	must(0, resetPin.Out(gpio.Low))
	await(b, "a pulse on the reset pin", resets.Load, func(now int32) bool { return now > before })
	await(b, "a session", func() string { return fmt.Sprint(b.pi.Try("apdugate selftest")) }, func(output string) bool {
		return strings.Contains(output, "reader and card work")
	})

	b.pi.Run("apdugate selftest --leds on")
	b.awaitLEDs(leds{Ready: true, Busy: true, Fault: true})
	if now := b.localStatus().BootID; now != run {
		t.Errorf("it needed a restart, from the run %s to %s", run, now)
	}
	b.pi.Run("systemctl stop apdugate")
	b.awaitLEDs(leds{})
}

// The kernel's console has a login on it, as a Pi's UART has until cmdline.txt is edited.
func TestConsoleOnTheUARTIsNamed(t *testing.T) {
	b := startGateway(t, fmt.Sprintf(pn532Configuration, "/dev/ttyAMA0"))
	b.awaitWarning("ttyAMA0", "console")
	b.awaitDoctorsFailure("ttyAMA0", "console")
	b.awaitLEDs(leds{Fault: true})
}

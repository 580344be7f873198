package pn532sim_test

import (
	"bytes"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"go.bug.st/serial"
	"periph.io/x/conn/v3/physic"
	"periph.io/x/conn/v3/spi"

	"apdugate/drivers"
	"apdugate/drivers/sim/pn532sim"
	"apdugate/scenario/text"
)

// The traces were captured from real chips, and posted in public bug reports of
// libnfc, node-pn532 and ESPHome. ">" is the host and "<" the chip.
const (
	wakeUp  = "> 55 55 00 00 00 00 00 00 00 00 00 00 00 00 00 00\n"
	startUp = `> 00 00 FF 05 FB D4 14 01 00 01 16 00
		< 00 00 FF 00 FF 00 00 00 FF 02 FE D5 15 16 00
		`
	pollA      = "> 00 00 FF 04 FC D4 4A 01 00 E1 00\n"
	emptyField = pollA + `< 00 00 FF 00 FF 00 00 00 FF 03 FD D5 4B 00 E0 00
		> 00 00 FF 09 F7 D4 4A 01 01 00 FF FF 00 00 E2 00
		< 00 00 FF 00 FF 00 00 00 FF 03 FD D5 4B 00 E0 00
		> 00 00 FF 05 FB D4 4A 01 03 00 DE 00
		< 00 00 FF 00 FF 00 00 00 FF 03 FD D5 4B 00 E0 00
		> 00 00 FF 03 FD D4 44 00 E8 00
		< 00 00 FF 00 FF 00 00 00 FF 03 FD D5 45 00 E6 00
		`
	retryForEver = `> 00 00 FF 06 FA D4 32 05 FF FF FF F8 00
		< 00 00 FF 00 FF 00 00 00 FF 02 FE D5 33 F8 00
		`
	headerPeekOnI2C = `> 00 00 FF 02 FE D4 02 2A 00
		< 01
		< 01 00 00 FF 00 FF 00
		< 01
		< 01 00 00 FF 06 FA D5
		> 00 00 FF FF 00 00
		< 01
		< 01 00 00 FF 06 FA D5 03 32 01 06 07 E8 00`
	// Only the payloads of these two were captured.
	failures = `> 00 00 FF 08 F8 D4 40 01 FF 00 48 00 00 A4 00
		< 00 00 FF 00 FF 00 00 00 FF 03 FD D5 41 27 C3 00
		> 00 00 FF 06 FA D4 42 50 00 57 CD 76 00
		< 00 00 FF 00 FF 00 00 00 FF 03 FD D5 43 01 E7 00
		`
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func replay(t *testing.T, trace string, write func([]byte), read func(size int) []byte) {
	t.Helper()
	for line := range strings.Lines(strings.TrimSpace(trace)) {
		line = strings.TrimSpace(line)
		if data := must(text.Hex(line[1:])); line[0] == '>' {
			write(data)
		} else if got := read(len(data)); !bytes.Equal(got, data) {
			t.Fatalf("got % X\nwant %s", got, line)
		}
	}
}

func overUART(t *testing.T, chip *pn532sim.Chip, trace string) {
	t.Helper()
	port := must(chip.OpenUART("", &serial.Mode{BaudRate: 115200}))
	must(0, port.SetReadTimeout(time.Minute))
	replay(t, trace, func(data []byte) { must(port.Write(data)) }, func(int) (all []byte) {
		buffer := make([]byte, 64)
		for n := must(port.Read(buffer)); n > 0; n = must(port.Read(buffer)) {
			all = append(all, buffer[:n]...)
		}
		return all
	})
}

func TestRealTraces(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		chip := pn532sim.New()
		const retryOnce = "> 00 00 FF 06 FA D4 32 05 00 01 01 F3 00\n< 00 00 FF 00 FF 00 00 00 FF 02 FE D5 33 F8 00\n"
		overUART(t, chip, wakeUp+startUp+retryOnce+emptyField+failures+retryForEver)

		chip.Present(pn532sim.Target{
			Technology: drivers.TypeA, ATQA: [2]byte{0, 4}, SAK: 0x28, UID: must(text.Hex("FDE60899")), ATS: must(text.Hex("10788090022090000000 0000FDE60899")),
		})
		overUART(t, chip, pollA+"< 00 00 FF 00 FF 00 00 00 FF 1C E4 D5 4B 01 01 00 04 28 04 FD E6 08 99 10 78 80 90 02 20 90 00 00 00 00 00 FD E6 08 99 5C 00")
		chip.Present(pn532sim.Target{Technology: drivers.TypeA, ATQA: [2]byte{0, 4}, SAK: 0x08, UID: must(text.Hex("D0BBE11A"))})
		overUART(t, chip, pollA+"< 00 00 FF 00 FF 00 00 00 FF 0C F4 D5 4B 01 01 00 04 08 04 D0 BB E1 1A 48 00")

		bus := must(chip.OpenI2C(""))
		replay(t, headerPeekOnI2C, func(data []byte) { must(0, bus.Tx(0x24, data, nil)) }, func(size int) []byte {
			data := make([]byte, size)
			must(0, bus.Tx(0x24, nil, data))
			return data
		})
	})
}

func TestStrictness(t *testing.T) {
	const version, silence, refusal = "> 00 00 FF 02 FE D4 02 2A 00\n", "<\n", "< 00 00 FF 00 FF 00 00 00 FF 01 FF 7F 81 00"
	for name, trace := range map[string]string{
		"starts asleep":          "> 00 00 FF 05 FB D4 14 01 00 01 16 00\n" + silence,
		"SAMConfiguration first": wakeUp + version + silence,
		"bad data checksum":      wakeUp + startUp + "> 00 00 FF 02 FE D4 02 2B 00\n" + silence,
		"bad length checksum":    wakeUp + startUp + "> 00 00 FF 02 FD D4 02 2A 00\n" + silence,
		"unknown command":        wakeUp + startUp + "> 00 00 FF 02 FE D4 EE 3E 00\n" + refusal,
		"type B needs its AFI":   wakeUp + startUp + "> 00 00 FF 04 FC D4 4A 01 03 DE 00\n" + refusal,
		"polls for ever":         wakeUp + startUp + pollA + "< 00 00 FF 00 FF 00",
		"frame of 266 bytes":     wakeUp + startUp + "> 00 00 FF FF FF 01 0A F5 D4 40 01" + strings.Repeat(" 00", 263) + " EB 00\n" + silence,
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) { overUART(t, pn532sim.New(), trace) })
		})
	}
}

func TestSPIWantsReversedBytesFromTheHost(t *testing.T) {
	port := must(pn532sim.New().OpenSPI(""))
	if _, err := port.Connect(physic.MegaHertz, spi.Mode0|spi.LSBFirst, 8); err == nil {
		t.Fatal("the port sends the lowest bit first, which a Pi cannot")
	}
	conn := must(port.Connect(physic.MegaHertz, spi.Mode0, 8))
	transfer := func(digits string) []byte {
		out := must(text.Hex(digits))
		in := make([]byte, len(out))
		must(0, conn.Tx(out, in))
		return in[1:]
	}
	for _, step := range []struct{ what, out, want string }{
		{"asleep", "40 00", "FF"},
		{"woken", strings.Repeat("00", 250), strings.Repeat("FF", 249)},
		{"not reversed", "01 00 00 FF 03 FD D4 14 01 17 00", strings.Repeat("00", 10)},
		{"nothing waits", "40 00", "00"},
		{"SAMConfiguration", "80 00 00 FF C0 BF 2B 28 80 E8 00", strings.Repeat("00", 10)},
		{"ready", "40 00", "80"},
		{"ACK", "C0 00 00 00 00 00 00", "00 00 FF 00 FF 00"},
	} {
		if got := transfer(step.out); !bytes.Equal(got, must(text.Hex(step.want))) {
			t.Fatalf("%s: got % X", step.what, got)
		}
	}
}

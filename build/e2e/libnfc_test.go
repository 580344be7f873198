//go:build e2e

package e2e

import (
	"bytes"
	"context"
	"slices"
	"testing"

	"github.com/ebitengine/purego"

	"apdugate/drivers"
	"apdugate/drivers/sim"
	"apdugate/drivers/sim/pn532sim"
)

// libnfc has the calls of that library which none of its tools makes on a card that takes APDUs.
type libnfc struct {
	start      func(context *uintptr)
	exit       func(context uintptr)
	open       func(context uintptr, name string) uintptr
	close      func(device uintptr)
	initiate   func(device uintptr) int32
	activate   func(device uintptr, modulation uint64, data *byte, size uintptr, target *byte) int32
	isPresent  func(device uintptr, target *byte) int32
	transceive func(device uintptr, command *byte, size uintptr, answer *byte, room uintptr, timeout int32) int32
}

func loadLibnfc() (nfc libnfc) {
	library := must(purego.Dlopen("libnfc.so.6", purego.RTLD_NOW))
	purego.RegisterLibFunc(&nfc.start, library, "nfc_init")
	purego.RegisterLibFunc(&nfc.exit, library, "nfc_exit")
	purego.RegisterLibFunc(&nfc.open, library, "nfc_open")
	purego.RegisterLibFunc(&nfc.close, library, "nfc_close")
	purego.RegisterLibFunc(&nfc.initiate, library, "nfc_initiator_init")
	purego.RegisterLibFunc(&nfc.activate, library, "nfc_initiator_select_passive_target")
	purego.RegisterLibFunc(&nfc.isPresent, library, "nfc_initiator_target_is_present")
	purego.RegisterLibFunc(&nfc.transceive, library, "nfc_initiator_transceive_bytes")
	return nfc
}

func TestLibnfcTalksToSimulatedCardsAndSeesThemGo(t *testing.T) {
	// An nfc_modulation is two 32-bit numbers, which travel in one register.
	const typeA, typeB, at106 = 1, 3, 1 << 32
	nfc := loadLibnfc()
	var library uintptr
	nfc.start(&library)
	defer nfc.exit(library)
	echo := sim.Func(func(_ context.Context, command []byte) []byte { return append(command, 0x90, 0x00) })
	for modulation, target := range map[uint64]pn532sim.Target{
		typeA | at106: {Technology: drivers.TypeA, SAK: 0x20, ATS: []byte{5, 0x75, 0x80, 0x80, 0x02}, Card: echo},
		typeB | at106: {Technology: drivers.TypeB, Card: echo},
	} {
		chip, path := serveTerminal(t)
		chip.Present(target)
		device := nfc.open(library, "pn532_uart:"+path)
		if device == 0 {
			t.Fatal("libnfc finds no PN532")
		}
		var found, answer [512]byte
		if nfc.initiate(device) < 0 || nfc.activate(device, modulation, nil, 0, &found[0]) < 1 {
			t.Fatalf("libnfc finds no card of type %d", target.Technology)
		}
		for _, size := range []int{4, 4, 200} {
			if result := nfc.isPresent(device, nil); result != 0 {
				t.Errorf("type %d: the presence check gives %d", target.Technology, result)
			}
			command := bytes.Repeat([]byte{0x80}, size)
			n := nfc.transceive(device, &command[0], uintptr(size), &answer[0], uintptr(len(answer)), 5000)
			if !bytes.Equal(answer[:max(n, 0)], slices.Concat(command, []byte{0x90, 0x00})) {
				t.Errorf("type %d: a command of %d bytes gives %d", target.Technology, size, n)
			}
		}
		chip.Remove()
		if nfc.isPresent(device, nil) == 0 {
			t.Errorf("type %d: the card is still there", target.Technology)
		}
		nfc.close(device)
	}
}

package ccid

import (
	"bytes"
	"context"
	"encoding/binary"
	"encoding/hex"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"apdugate/build/machine/internal/usbredir"
	"apdugate/drivers/sim"
)

// echo answers with the command, except to the instruction FF, on which it hangs.
var echo = sim.Func(func(_ context.Context, command []byte) []byte {
	if command[1] == 0xFF {
		return nil
	}
	return append(bytes.Clone(command), 0x90, 0x00)
})

type mute struct{ sim.Card }

func (mute) ATR() []byte { return nil }

// host is the other end of a reader's cable.
type host struct {
	*Reader
	t                  *testing.T
	out, in, interrupt chan []byte
	reset              chan struct{}
	unplug             func()
}

func withReader(t *testing.T, card sim.Card, test func(h *host)) {
	synctest.Test(t, func(t *testing.T) {
		ctx, unplug := context.WithCancel(t.Context())
		h := &host{New(), t, make(chan []byte), make(chan []byte), make(chan []byte), make(chan struct{}), unplug}
		h.Insert(card)
		go h.Device("").Run(ctx, usbredir.Endpoints{Out: h.out, In: h.in, Interrupt: h.interrupt, Reset: h.reset})
		test(h)
	})
}

func unhex(digits string) []byte {
	data, err := hex.DecodeString(strings.ReplaceAll(digits, " ", ""))
	if err != nil {
		panic(err)
	}
	return data
}

func (h *host) want(endpoint chan []byte, digits string) {
	h.t.Helper()
	if got := <-endpoint; !bytes.Equal(got, unhex(digits)) {
		h.t.Fatalf("got % X, want %s", got, digits)
	}
}

func (h *host) exchange(message, answer string) {
	h.t.Helper()
	h.out <- unhex(message)
	h.want(h.in, answer)
}

func (h *host) powerOn() {
	h.t.Helper()
	h.exchange("62 00000000 00 01 000000", "80 04000000 00 01 000000 3B800181")
}

func (h *host) wantLog(want ...Entry) {
	h.t.Helper()
	if got := h.TakeLog(); !slices.Equal(got, want) {
		h.t.Fatalf("the log is %q, want %q", got, want)
	}
}

// block sends a T=1 block, and returns the control byte and the information of the answer.
func (h *host) block(control byte, information []byte) (byte, []byte) {
	h.t.Helper()
	block := append([]byte{0, control, byte(len(information))}, information...)
	block = append(block, checksum(block))
	length := binary.LittleEndian.AppendUint32(nil, uint32(len(block)))
	h.out <- slices.Concat([]byte{xfrBlock}, length, make([]byte, 5), block)
	answer := (<-h.in)[headerSize:]
	if checksum(answer) != 0 || int(answer[2]) != len(answer)-4 {
		h.t.Fatalf("% X is no block", answer)
	}
	return answer[1], answer[3 : len(answer)-1]
}

func (h *host) wantBlock(control byte, information []byte, wantControl byte, wantInformation []byte) {
	h.t.Helper()
	gotControl, got := h.block(control, information)
	if gotControl != wantControl || !bytes.Equal(got, wantInformation) {
		h.t.Fatalf("block %02X got %02X %X, want %02X %X", control, gotControl, got, wantControl, wantInformation)
	}
}

func TestPower(t *testing.T) {
	withReader(t, echo, func(h *host) {
		h.want(h.interrupt, "50 03")
		h.exchange("65 00000000 00 07 000000", "81 00000000 00 07 010000")
		h.exchange("6F 01000000 00 08 000000 00", "80 00000000 00 08 41FE00")
		h.powerOn()
		h.powerOn()
		h.exchange("61 07000000 00 02 010000 1110004D00FE00", "82 07000000 00 02 000001 1110004D00FE00")
		h.exchange("63 00000000 00 03 000000", "81 00000000 00 03 010000")
		h.exchange("63 00000000 00 04 000000", "81 00000000 00 04 010000")
		h.wantLog(PowerOn, WarmReset, PowerOff)

		h.powerOn()
		h.unplug()
		synctest.Wait()
		h.wantLog(PowerOn, PowerOff)
	})
}

func TestRefusals(t *testing.T) {
	withReader(t, mute{echo}, func(h *host) {
		h.exchange("62 00000000 00 01 000000", "80 00000000 00 01 41FE00")
		h.exchange("71 00000000 00 02 000000", "81 00000000 00 02 410000")
		h.exchange("65 05000000 00 03 000000", "81 00000000 00 03 410100")
		h.Remove()
		h.exchange("62 00000000 00 04 000000", "80 00000000 00 04 42FE00")
		h.wantLog()
	})
}

func TestT0PassesCommandsThrough(t *testing.T) {
	withReader(t, sim.T0(sim.Func(func(context.Context, []byte) []byte { return []byte{0x6A, 0x82} })), func(h *host) {
		h.out <- unhex("62 00000000 00 01 000000")
		<-h.in
		h.exchange("6F 07000000 00 02 000000 00A4000C023F00", "80 02000000 00 02 000000 6A82")
		h.wantLog(PowerOn, "00A4000C023F00")
	})
}

func TestT1ChainsBothWays(t *testing.T) {
	withReader(t, echo, func(h *host) {
		h.powerOn()
		command := bytes.Repeat([]byte{1, 2, 3}, 200)
		response := echo(h.t.Context(), command)
		h.wantBlock(0x20, command[:254], 0x90, nil)
		h.wantBlock(0x60, command[254:508], 0x80, nil)
		h.wantBlock(0x00, command[508:], 0x20, response[:254])
		h.wantBlock(0x81, nil, 0x20, response[:254]) // once more
		h.wantBlock(0x90, nil, 0x60, response[254:508])
		h.wantBlock(0x80, nil, 0x00, response[508:])
		h.wantLog(PowerOn, Command(command))

		h.wantBlock(0x00, command[:4], 0x92, nil) // the wrong number
		h.wantBlock(0xC0, nil, 0xE0, nil)
		h.wantBlock(0xC1, []byte{5}, 0xE1, []byte{5})
		h.wantBlock(0x00, command[:4], 0x20, []byte{1, 2, 3, 1, 0x90})
		h.exchange("6F 04000000 00 09 000000 009000FF", "80 04000000 00 09 000000 00910091") // a bad checksum
		h.wantLog(Command(command[:4]))
	})
}

const (
	hangingCommand = "6F 08000000 00 02 000000 00 00 04 00FF0000 FB"
	wantsMoreTime  = "80 00000000 00 02 800100"
)

func TestStuckReaderAsksForTimeUntilAUSBReset(t *testing.T) {
	withReader(t, echo, func(h *host) {
		h.powerOn()
		h.out <- unhex(hangingCommand)
		for start := time.Now(); time.Since(start) < time.Minute; {
			h.want(h.in, wantsMoreTime)
		}
		h.exchange("63 00000000 00 03 000000", "81 00000000 00 03 40E000")
		h.reset <- struct{}{}
		h.powerOn()
		h.wantLog(PowerOn, "00FF0000", USBReset, PowerOff, PowerOn)
	})
}

func TestFrozenReaderIsSilentUntilAUSBReset(t *testing.T) {
	withReader(t, echo, func(h *host) {
		h.Freeze()
		h.out <- unhex("65 00000000 00 07 000000")
		select {
		case answer := <-h.in:
			h.t.Fatalf("it answered % X", answer)
		case <-time.After(time.Hour):
		}
		h.reset <- struct{}{}
		h.powerOn()
	})
}

func TestCardLostAtPowerOff(t *testing.T) {
	withReader(t, echo, func(h *host) {
		h.want(h.interrupt, "50 03")
		h.LoseCardAtPowerOff(time.Second)
		h.powerOn()
		h.exchange("63 00000000 00 03 000000", "81 00000000 00 03 010000")
		h.want(h.interrupt, "50 02")
		h.exchange("62 00000000 00 04 000000", "80 00000000 00 04 42FE00")
		h.want(h.interrupt, "50 03")
		h.powerOn()
	})
}

func TestCardPulledInMidCommand(t *testing.T) {
	withReader(t, echo, func(h *host) {
		h.powerOn()
		h.exchange(hangingCommand, wantsMoreTime)
		h.Remove()
		h.want(h.in, "80 00000000 00 02 42FE00")
		h.want(h.interrupt, "50 02")
	})
}

func TestClassDescriptor(t *testing.T) {
	descriptor := New().Device("").ClassDescriptor
	const featuresAt = 40 // where libccid reads dwFeatures, and then dwMaxCCIDMessageLength
	if len(descriptor) != 54 || !bytes.HasPrefix(descriptor[featuresAt:], unhex("BA040100 0F010000")) {
		t.Errorf("it is % X", descriptor)
	}
}

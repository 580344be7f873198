package pn532sim_test

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"apdugate/drivers"
	"apdugate/drivers/sim"
	"apdugate/drivers/sim/pn532sim"
	"apdugate/scenario/text"
)

// lastReply sends commands without their frames, and returns the reply to the last without its code.
func lastReply(chip *pn532sim.Chip, commands string) (reply string) {
	bus := must(chip.OpenI2C(""))
	_ = bus.Tx(0x24, nil, []byte{0}) // it fails, and wakes the chip
	for command := range strings.SplitSeq("1401,3205000101,"+commands, ",") {
		body := must(text.Hex("D4" + command))
		var sum byte
		for _, b := range body {
			sum += b
		}
		frame := append([]byte{0, 0, 0xFF, byte(len(body)), -byte(len(body))}, body...)
		must(0, bus.Tx(0x24, append(frame, -sum, 0), nil))
		time.Sleep(60 * time.Millisecond)
		data := make([]byte, 280)
		must(0, bus.Tx(0x24, nil, data)) // the ACK
		must(0, bus.Tx(0x24, nil, data))
		reply = fmt.Sprintf("%X", data[8:max(6+int(data[4]), 8)])
	}
	return reply
}

func TestEachBehaviourMakesItsDifference(t *testing.T) {
	const a, b = "4A0100,", "4A010300,"
	long := strings.Repeat("77", 70)
	tested := map[string]bool{}
	for _, c := range []struct{ name, commands, usual, changed string }{
		{"chains-on-mi", a + "4041AA,4001BB", "00BB9000", "00AABB9000"},
		{"shares-block-number", a + "4202AA,4001BB", "0B", "00BB9000"},
		{"diagnoses-type-b", b + "0006", "27", "00"},
		{"assigns-no-cid", b + "42BA01", "00AB01", "01"},
		{"assigns-no-cid", b + "42B2", "01", "00A3"},
		{"hides-cid", "4A010300", "010150" + "01020304000000003381810101", "010150" + "01020304000000003381810100"},
		{"takes-large-frames", a + "4202" + long, "0012" + long[:2*61], "0002" + long + "9000"},
		{"acknowledges-every-nak", a + "42B3", "01", "00A3"},
		{"repeats-only-in-chains", a + "4202AA,42B2", "0002AA9000", "01"},
		{"mirrors-nak", a + "42B2", "00A3", "00A2"},
		{"flips-nak", a + "4202AA,42B2", "0002AA9000", "00A3"},
		{"ignores-nak", "1204," + a + "42E080,42B2", "00A3", "01"},
		{"hears-only-nak-0", a + "4202AA,42B3", "00A2", "01"},
		{"checks-block-number", a + "4203AA", "0002AA9000", "01"},
		{"always-asks-for-time", a + "4212AA", "00A2", "00F254"},
		{"holds-charge", a + "320100,4A0100", "01010000200401020304" + "0578808002", "00"},
	} {
		tested[c.name] = true
		for behaviour, want := range map[pn532sim.Behaviour]string{0: c.usual, pn532sim.BehaviourNamed(c.name): c.changed} {
			synctest.Test(t, func(t *testing.T) {
				target := pn532sim.Target{
					Technology: drivers.TypeA, UID: []byte{1, 2, 3, 4}, SAK: 0x20, ATS: []byte{5, 0x78, 0x80, 0x80, 2},
					Card: sim.Func(func(_ context.Context, command []byte) []byte { return append(command, 0x90, 0x00) }),
				}
				if strings.HasPrefix(c.commands, "4A0103") {
					target.Technology = drivers.TypeB
				}
				chip := pn532sim.New()
				chip.Behave(behaviour)
				chip.Present(target)
				if got := lastReply(chip, c.commands); got != want {
					t.Errorf("%s, %b: got %s, want %s", c.name, behaviour, got, want)
				}
			})
		}
	}
	if len(tested) != len(pn532sim.BehaviourNames()) {
		t.Errorf("only %v are tested", tested)
	}
}

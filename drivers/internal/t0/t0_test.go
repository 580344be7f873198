package t0_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"apdugate/drivers"
	"apdugate/drivers/internal/t0"
	"apdugate/scenario/text"
)

func unhex(s string) []byte {
	raw, err := text.Hex(s)
	if err != nil {
		panic(err)
	}
	return raw
}

func TestTransmit(t *testing.T) {
	full := strings.Repeat("AA", 256)
	for name, c := range map[string]struct {
		command, want string
		dialogue      []string // TPDU, answer, TPDU, answer, ...
	}{
		"case 1":            {"00440000", "9000", []string{"00440000", "9000"}},
		"case 2, wrong Le":  {"00B0000000", "AABB9000", []string{"00B0000000", "6C02", "00B0000002", "AABB9000"}},
		"6Cxx only once":    {"00B0000000", "6C03", []string{"00B0000000", "6C02", "00B0000002", "6C03"}},
		"6Cxx after data":   {"00D6000001AA", "6C02", []string{"00D6000001AA", "6C02"}},
		"case 4":            {"0088000001AA00", "BB6281", []string{"0088000001AA", "6101", "00C0000001", "BB6281"}},
		"channel is kept":   {"8D88000001AA00", "BB9000", []string{"8D88000001AA", "6101", "01C0000001", "BB9000"}},
		"further channel":   {"E588000001AA00", "BB9000", []string{"E588000001AA", "6101", "45C0000001", "BB9000"}},
		"extended, short":   {"00880000000001AA0000", "9000", []string{"0088000001AA", "9000"}},
		"not ISO":           {"8001000009AA", "BB9000", []string{"8001000009AA", "6101", "00C0000001", "BB9000"}},
		"wrong 61xx length": {"00B0000005", "BB9000", []string{"00B0000005", "6105", "00C0000005", "6C01", "00C0000001", "BB9000"}},
		"long response": {"00B00000000000", full + full + "CC9000", []string{
			"00B0000000", "6100", "00C0000000", full + "6100", "00C0000000", full + "6101", "00C0000001", "CC9000",
		}},
		"ENVELOPE": {"00D60000000100" + full, "9000", []string{
			"00C20000FF00D60000000100" + full[16:], "9000", "00C2000008" + full[:16], "9000", "00C2000000", "9000",
		}},
		"no ENVELOPE": {"00D60000000100" + full, "6D00", []string{"00C20000FF00D60000000100" + full[16:], "6D00"}},
	} {
		rest := c.dialogue
		got, err := t0.Transmit(func(tpdu []byte) ([]byte, error) {
			if len(rest) == 0 || fmt.Sprintf("%X", tpdu) != rest[0] {
				return nil, fmt.Errorf("unexpected TPDU %X", tpdu)
			}
			answer := unhex(rest[1])
			rest = rest[2:]
			return answer, nil
		}, unhex(c.command))
		if err != nil || fmt.Sprintf("%X", got) != c.want || len(rest) > 0 {
			t.Errorf("%s: got %X, %v, with %v left", name, got, err, rest)
		}
	}
}

func TestEndlessResponseIsCutOff(t *testing.T) {
	for _, answer := range [][]byte{unhex("6100"), append(make([]byte, 256), 0x61, 0)} {
		_, err := t0.Transmit(func([]byte) ([]byte, error) { return answer, nil }, unhex("00B0000000"))
		if !errors.Is(err, drivers.ErrInDoubt) {
			t.Errorf("got %v", err)
		}
	}
}

func TestFailureWhileFetchingIsInDoubt(t *testing.T) {
	_, err := t0.Transmit(func(tpdu []byte) ([]byte, error) {
		if tpdu[1] == 0xC0 {
			return nil, drivers.ErrRemoved
		}
		return unhex("6101"), nil
	}, unhex("0088000001AA00"))
	if !errors.Is(err, drivers.ErrInDoubt) || !errors.Is(err, drivers.ErrRemoved) {
		t.Errorf("got %v", err)
	}
}

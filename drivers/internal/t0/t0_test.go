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
		"case 1":            {"00440000", "9000", []string{"0044000000", "9000"}},
		"case 2, wrong Le":  {"00B0000000", "AABB9000", []string{"00B0000000", "6C02", "00B0000002", "AABB9000"}},
		"6Cxx only once":    {"00B0000000", "6C03", []string{"00B0000000", "6C02", "00B0000002", "6C03"}},
		"6Cxx after data":   {"00D6000001AA", "6C02", []string{"00D6000001AA", "6C02"}},
		"case 4":            {"0088000001AA00", "BB6281", []string{"0088000001AA", "6101", "00C0000001", "BB6281"}},
		"channel is kept":   {"8D88000001AA00", "BB9000", []string{"8D88000001AA", "6101", "01C0000001", "BB9000"}},
		"further channel":   {"E588000001AA00", "BB9000", []string{"E588000001AA", "6101", "45C0000001", "BB9000"}},
		"extended, short":   {"00880000000001AA0000", "BB9000", []string{"0088000001AA", "6101", "00C0000001", "BB9000"}},
		"not ISO":           {"8001000009AA", "BB9000", []string{"8001000009AA", "6101", "00C0000001", "BB9000"}},
		"wrong 61xx length": {"00B0000005", "BB9000", []string{"00B0000005", "6105", "00C0000005", "6C01", "00C0000001", "BB9000"}},
		"long response": {"00B00000000000", full + full + "CC9000", []string{
			"00B0000000", "6100", "00C0000000", full + "6100", "00C0000000", full + "6101", "00C0000001", "CC9000",
		}},
		"ENVELOPE": {"00D60000000100" + full, "9000", []string{
			"00C20000FF00D60000000100" + full[16:], "9000", "00C2000008" + full[:16], "9000", "00C2000000", "9000",
		}},
		"no ENVELOPE": {"00D60000000100" + full, "6D00", []string{"00C20000FF00D60000000100" + full[16:], "6D00"}},

		"case 1 is not repeated": {"00440000", "6C02", []string{"0044000000", "6C02"}},
		"2S.2":                   {"00B0000005", "6700", []string{"00B0000005", "6700"}},
		"2S.3, more than Le":     {"00B0000001", "AA9000", []string{"00B0000001", "6C02", "00B0000002", "AABB9000"}},
		"2S.4":                   {"A0B0000001", "AA9101", []string{"A0B0000001", "AA9101"}},
		"2E.1":                   {"00B00000000100", full + "6101", []string{"00B0000000", full + "6101"}},
		"2E.2 stops at Le": {"00B00000000101", full + "CC6104", []string{
			"00B0000000", full + "6105", "00C0000001", "CC6104",
		}},
		"3S":                         {"00D6000001AA", "9000", []string{"00D6000001AA", "9000"}},
		"3E.1":                       {"00D60000000001AA", "6300", []string{"00D6000001AA", "6300"}},
		"4S.1":                       {"0088000001AA00", "6982", []string{"0088000001AA", "6982"}},
		"4S.2":                       {"0088000001AA02", "BBCC9000", []string{"0088000001AA", "9000", "00C0000002", "BBCC9000"}},
		"4S.2 without data":          {"0088000001AA00", "9000", []string{"0088000001AA", "9000", "00C0000000", "6985"}},
		"4S.3, more than Le":         {"0088000001AA01", "BB6102", []string{"0088000001AA", "6103", "00C0000001", "BB6102"}},
		"4S.4":                       {"A088000001AA00", "9F0C", []string{"A088000001AA", "9F0C"}},
		"4S.2, and the data is lost": {"0088000001AA04", "6581", []string{"0088000001AA", "9000", "00C0000004", "6581"}},
		"4S.2, wrong Le": {"0088000001AA00", "BB9000", []string{
			"0088000001AA", "9000", "00C0000000", "6C01", "00C0000001", "BB9000",
		}},
		"4S.2, more than Le": {"0088000001AA01", "BB6101", []string{"0088000001AA", "9000", "00C0000001", "BB6101"}},
		"4S.3, whole or not at all": {"0088000001AA01", "BB9000", []string{
			"0088000001AA", "6102", "00C0000001", "6C02", "00C0000002", "BBCC9000",
		}},
		"a warning with data": {"00A4040001AA00", "BB6283", []string{
			"00A4040001AA", "6283", "00C0000000", "6C01", "00C0000001", "BB9000",
		}},
		"a warning without data":    {"00A4040001AA00", "6283", []string{"00A4040001AA", "6283", "00C0000000", "6D00"}},
		"the reader has fetched it": {"0088000001AA00", "BB9000", []string{"0088000001AA", "BB9000"}},
		"4E.2": {"002A0000000100" + full + "0000", "BB9000", []string{
			"00C20000FF002A0000000100" + full[16:], "9000", "00C200000A" + full[:16] + "0000", "9000",
			"00C2000000", "9000", "00C0000000", "6101", "00C0000001", "BB9000",
		}},

		"class C0":         {"C0A40000023F00", "010203049000", []string{"C0A40000023F00", "6104", "C0C0000004", "010203049000"}},
		"class A0":         {"A0A40000023F00", "019000", []string{"A0A40000023F00", "6101", "A0C0000001", "019000"}},
		"reader's class":   {"FF00000001D4", "D59000", []string{"FF00000001D4", "6101", "FFC0000001", "D59000"}},
		"secure messaging": {"0C88000001AA00", "BB9000", []string{"0C88000001AA", "6101", "00C0000001", "BB9000"}},
		"channel 4": {"C0CA000001AA00", "BB9000", []string{
			"C0CA000001AA", "6101", "C0C0000001", "6E00", "40C0000001", "BB9000",
		}},
		"ISO class only": {"E010000001AA00", "BB9000", []string{
			"E010000001AA", "6101", "40C0000001", "6E00", "E0C0000001", "6E00", "C0C0000001", "6E00", "00C0000001", "BB9000",
		}},
		"class 84, fetched in 80": {"8410000001AA00", "BB9000", []string{
			"8410000001AA", "6101", "00C0000001", "6E00", "84C0000001", "6882", "80C0000001", "BB9000",
		}},
		"class 80 only": {"8010000001AA00", "BBCC9000", []string{
			"8010000001AA", "6101", "00C0000001", "6E00", "80C0000001", "BB6101", "80C0000001", "CC9000",
		}},
		"no class will do": {"8010000001AA00", "6E00", []string{
			"8010000001AA", "6101", "00C0000001", "6E00", "80C0000001", "6E00",
		}},
		"ENVELOPE in class 80": {"80D60000000100" + full, "9000", []string{
			"00C20000FF80D60000000100" + full[16:], "6E00", "80C20000FF80D60000000100" + full[16:], "9000",
			"80C2000008" + full[:16], "9000", "80C2000000", "9000",
		}},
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

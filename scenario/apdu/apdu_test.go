package apdu_test

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"strings"
	"testing"

	"apdugate/scenario/apdu"
)

func unhex(s string) []byte {
	raw, err := hex.DecodeString(s)
	if err != nil {
		panic(err)
	}
	return raw
}

func TestParseEveryCase(t *testing.T) {
	for _, c := range []struct {
		raw    string
		nc, ne int
	}{
		{"00a4040c", 0, 0}, {"00b0000010", 0, 16}, {"00b0000000", 0, 256},
		{"00d6000002aabb", 2, 0}, {"0088000001aa00", 1, 256},
		{"00b00000000000", 0, 65536}, {"00b00000000101", 0, 257},
		{"00d60000000001aa", 1, 0}, {"00880000000001aa0000", 1, 65536},
	} {
		got, err := apdu.Parse(unhex(c.raw))
		if err != nil || len(got.Data) != c.nc || got.Ne != c.ne || !bytes.Equal(got.Bytes(), unhex(c.raw)) {
			t.Errorf("%s: got %+v, %v", c.raw, got, err)
		}
	}
	for _, raw := range []string{"00a404", "00a4040c02aa", "00a4040c01aa0000", "00a4040c0000", "00a4040c000000aa", "00a4040c000001aa00"} {
		if _, err := apdu.Parse(unhex(raw)); err == nil {
			t.Errorf("%s was accepted", raw)
		}
	}
}

func TestNames(t *testing.T) {
	for raw, want := range map[string]string{
		"00a4040c07d2760001448000":   "SELECT eGK root",
		"00a4020c02011c":             "SELECT 011C",
		"00b0820000":                 "READ BINARY, short file 02",
		"00b201f400":                 "READ RECORD 1, short file 1E",
		"0cb0840000":                 "READ BINARY, secure messaging",
		"80ca0100000000":             "LIST PUBLIC KEY",
		"002000010826123456ffffffff": "VERIFY",
		"00a4040c05":                 "SELECT",
		"00a4040c0501":               "not an ISO 7816-4 command",
	} {
		if got := apdu.Describe(unhex(raw)); got != want {
			t.Errorf("%s: got %q, want %q", raw, got, want)
		}
	}
	for status, want := range map[apdu.Status]string{0x6A82: "file not found", 0x6100: "256 more bytes available", 0x63C2: "2 tries left"} {
		if got := status.Meaning(); got != want {
			t.Errorf("%v: got %q, want %q", status, got, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(unhex("00880000000001aa0000"))
	f.Fuzz(func(t *testing.T, raw []byte) {
		apdu.Describe(raw)
		if c, err := apdu.Parse(raw); err == nil && !bytes.Equal(c.Bytes(), raw) {
			t.Fatalf("%x came back as %x", raw, c.Bytes())
		}
	})
}

func TestParseATR(t *testing.T) {
	for atr, want := range map[string]string{
		"3BD396FF81B1FE451F078081052D":             "{[1] 16 254 [128 129 5] false} <nil>", // an eGK
		"3B021450":                                 "{[0] 372 0 [20 80] false} <nil>",
		"3B8F8001804F0CA000000306030001000000006A": "true} <nil>", // MIFARE Classic, in PC/SC part 3
		"3BD396FF81B1FE451F078081052E":             "checksum is wrong",
		"3BD396FF81B1FE451F07808105":               "cut short",
		"A2131091":                                 "not the ATR of a processor card",
	} {
		raw, _ := hex.DecodeString(atr)
		if got := fmt.Sprint(apdu.ParseATR(raw)); !strings.HasSuffix(got, want) {
			t.Errorf("%s: got %s", atr, got)
		}
	}
}

func FuzzParseATR(f *testing.F) {
	f.Add([]byte{0x3B, 0x80, 0x80, 0x01, 0x01})
	f.Fuzz(func(t *testing.T, raw []byte) {
		if atr, err := apdu.ParseATR(raw); err == nil && len(atr.Historical) != int(raw[1]&0x0F) {
			t.Errorf("got %+v", atr)
		}
	})
}

package pn532

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"testing"

	"apdugate/drivers"
	"apdugate/scenario/text"
)

// The bytes in this file were captured from real chips and posted in public bug
// reports of libnfc, ifdnfc, node-pn532 and ESPHome. The ATRs are in pcsc-tools' list.

func unhex(digits string) []byte {
	raw, err := text.Hex(digits)
	if err != nil {
		panic(err)
	}
	return raw
}

func TestFramesMatchRealHosts(t *testing.T) {
	for want, command := range map[string][]byte{
		"00 00 FF 05 FB D4 14 01 00 01 16 00":             unhex("14 01 00 01"),
		"00 00 FF 09 F7 D4 00 00 6C 69 62 6E 66 63 BE 00": []byte("\x00\x00libnfc"),
		"00 00 FF 02 FE D4 02 2A 00":                      {getFirmwareVersion},
		"00 00 FF 03 FD D4 12 14 06 00":                   {setParameters, 0x14},
		"00 00 FF 04 FC D4 4A 01 00 E1 00":                polls[0].command,
		"00 00 FF 05 FB D4 4A 01 03 00 DE 00":             polls[1].command,
		"00 00 FF 09 F7 D4 4A 01 01 00 FF FF 00 00 E2 00": polls[2].command,
		"00 00 FF 06 FA D4 32 05 FF FF FF F8 00":          unhex("32 05 FF FF FF"),
	} {
		if got := encodeFrame(command); !bytes.Equal(got, unhex(want)) {
			t.Errorf("got % X\nwant %s", got, want)
		}
	}
}

func TestRealRepliesDecode(t *testing.T) {
	for _, c := range []struct {
		frame string
		kind  frameKind
		reply string
	}{
		{"00 00 FF 00 FF 00 00 00 FF 02 FE D5 15 16 00", ackFrame, ""},
		{"00 00 FF 02 FE D5 15 16 00", replyFrame, "15"},
		{"00 FF 06 FA D5 03 32 01 06 07 E8 00 FF FF", replyFrame, "03 32 01 06 07"},
		{"00 00 FF 03 FD D5 4B 00 E0 00", replyFrame, "4B 00"},
		{"00 00 FF 06 FA D5", damagedReply, "D5"},
		{"00 00 FF 01 FF 7F 81 00", syntaxError, ""},
		{"00 00 FF FF FF 00", noise, ""},
	} {
		if kind, reply := decodeFrame(unhex(c.frame)); kind != c.kind || !bytes.Equal(reply, unhex(c.reply)) {
			t.Errorf("%s: got kind %d and % X", c.frame, kind, reply)
		}
	}
}

func TestCardsGetTheirKnownATRs(t *testing.T) {
	record := func(frame string) string {
		_, reply := decodeFrame(unhex(frame))
		return fmt.Sprintf("%X", reply[1:])
	}
	for _, c := range []struct {
		technology       drivers.Technology
		record, uid, atr string
	}{
		{drivers.TypeA, record("00 00 FF 1C E4 D5 4B 01 01 00 04 28 04 FD E6 08 99 10 78 80 90 02 20 90 00 00 00 00 00 FD E6 08 99 5C 00"),
			"FDE60899", "3B 8B 80 01 20 90 00 00 00 00 00 FD E6 08 99 30"},
		{drivers.TypeA, record("00 00 FF 0C F4 D5 4B 01 01 00 04 08 04 D0 BB E1 1A 48 00"),
			"D0BBE11A", "3B 8F 80 01 80 4F 0C A0 00 00 03 06 03 00 01 00 00 00 00 6A"},
		// These records are made up around the real ATRs of DESFire, a phone, Ultralight, MOBIB and FeliCa.
		{drivers.TypeA, "0101 0344 20 07 04112233445566 067577810280", "04112233445566", "3B 81 80 01 80 80"},
		{drivers.TypeA, "0101 0004 20 04 08112233 01", "08112233", "3B 80 80 01 01"},
		{drivers.TypeA, "0101 0044 00 07 04112233445566", "04112233445566", "3B 8F 80 01 80 4F 0C A0 00 00 03 06 03 00 03 00 00 00 00 68"},
		{drivers.TypeB, "0101 50 11223344 00000000 338181 01 01", "11223344", "3B 88 80 01 00 00 00 00 33 81 81 00 3A"},
		{drivers.TypeF, "0101 12 01 0102030405060708 03014B024F4993FF", "0102030405060708", "3B 8F 80 01 80 4F 0C A0 00 00 03 06 11 00 3B 00 00 00 00 42"},
	} {
		found, err := parseTarget(c.technology, unhex(c.record))
		if err != nil || !bytes.Equal(found.uid, unhex(c.uid)) || !bytes.Equal(found.info().ATR, unhex(c.atr)) {
			t.Errorf("%s: got %+v, %v", c.record, found, err)
		}
	}
}

func TestRealFailuresAreErrors(t *testing.T) {
	for reply, want := range map[byte]error{0x27: radioError(0x27), 0x01: radioError(0x01), 0x40: nil} {
		if got := statusOf([]byte{reply}); !errors.Is(got, want) {
			t.Errorf("%02X: got %v", reply, got)
		}
	}
}

func FuzzFrame(f *testing.F) {
	f.Add(unhex("00 00 FF 1C E4 D5 4B 01 01 00 04 28 04 FD E6 08 99 10 78 80 90 02 20 90 00 00 00 00 00 FD E6 08 99 5C 00"))
	f.Add(unhex("00 00 FF FF FF 00 02 FE D5 15 16 00"))
	f.Fuzz(func(t *testing.T, data []byte) {
		if kind, reply := decodeFrame(data); kind == replyFrame && (len(reply) == 0 || !bytes.Contains(data, slices.Concat([]byte{fromChip}, reply, []byte{-(fromChip + sum(reply))}))) {
			t.Fatalf("the reply %X has no checksum", reply)
		}
		for _, poll := range polls {
			if found, _ := parseTarget(poll.technology, data); found != nil && len(found.info().ATR) > 20 {
				t.Fatalf("the ATR is %X", found.info().ATR)
			}
		}
	})
}

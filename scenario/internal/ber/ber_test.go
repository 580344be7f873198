package ber_test

import (
	"bytes"
	"testing"

	"apdugate/scenario/internal/ber"
)

const streamed = "\x30\x80" + "\x24\x80" + "\x04\x02ab" + "\x24\x05\x04\x81\x02cd" + "\x04\x00" + "\x00\x00" + "\x02\x01\x07" + "\x00\x00"

func TestPiecesAreJoined(t *testing.T) {
	root, err := ber.Parse([]byte(streamed))
	if err != nil {
		t.Fatal(err)
	}
	fields := root.Children()
	octets, ok := fields.Octets()
	number, _ := fields.Next(ber.Integer)
	if !ok || string(octets) != "abcd" || string(number.Body) != "\x07" || !fields.Empty() {
		t.Errorf("got %q, %v, %+v", octets, ok, number)
	}
}

func TestRefusals(t *testing.T) {
	nested := func(depth int) string {
		return string(append(bytes.Repeat([]byte{0x30, 0x80}, depth), make([]byte, 2*depth)...))
	}
	if _, err := ber.Parse([]byte(nested(ber.MaxDepth))); err != nil {
		t.Errorf("the deepest nesting allowed: %v", err)
	}
	for _, data := range []string{
		"", "\x30", "\x30\x80", "\x04\x80\x00\x00", "\x30\x03\x04\x02a", "\x30\x02\x00\x00", "\x04\x00\x00",
		"\x04\x88\xff\xff\xff\xff\xff\xff\xff\xff", "\x04\x89\x01\x00\x00\x00\x00\x00\x00\x00\x00", nested(ber.MaxDepth + 1),
	} {
		if _, err := ber.Parse([]byte(data)); err == nil {
			t.Errorf("accepted %x", data)
		}
	}
}

// The children of whatever parses must tile its body.
func FuzzParse(f *testing.F) {
	f.Add([]byte(streamed))
	f.Fuzz(func(t *testing.T, data []byte) {
		root, err := ber.Parse(data)
		if err != nil || root.Tag&0x20 == 0 {
			return
		}
		root.Children().Octets()
		var joined []byte
		for children := root.Children(); !children.Empty(); {
			child, ok := children.Any()
			if !ok {
				t.Fatal("a child of a checked element does not parse")
			}
			joined = append(joined, child.Raw...)
		}
		if !bytes.Equal(joined, root.Body) {
			t.Fatalf("children %x, body %x", joined, root.Body)
		}
	})
}

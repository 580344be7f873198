package labscript

import (
	"bytes"
	"slices"
	"strings"
	"testing"

	"apdugate/drivers/seacl"
)

func TestScript(t *testing.T) {
	got, err := Parse("lab", []byte("\uFEFFCOLD\r\n\r\n# note\r\n00 b0 # read\r\nA 0a\r\npoll  all\r\nrequest 99 01\r\n"))
	want := []Step{{seacl.ColdReset, nil}, {seacl.Transmit, []byte{0x00, 0xB0}}, {seacl.TransmitA, []byte{0x0A}}, {seacl.PollAll, nil}, {99, []byte{1}}}
	same := func(a, b Step) bool { return a.Request == b.Request && bytes.Equal(a.Data, b.Data) }
	if err != nil || !slices.EqualFunc(got, want, same) {
		t.Errorf("got %v, %v", got, err)
	}
}

func TestBadLineIsNamed(t *testing.T) {
	for _, line := range []string{"poll c", "request", "request x", "echo zz", "0"} {
		if steps, err := Parse("lab", []byte("cold\n"+line)); err == nil || !strings.HasPrefix(err.Error(), "lab:2: ") {
			t.Errorf("%q gives %v, %v", line, steps, err)
		}
	}
}

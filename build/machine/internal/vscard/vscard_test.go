package vscard

import (
	"context"
	"errors"
	"io"
	"net"
	"testing"

	"apdugate/drivers/sim"
)

func TestConversation(t *testing.T) {
	qemu, ours := net.Pipe()
	ended := make(chan error)
	card := sim.Func(func(_ context.Context, command []byte) []byte { return append(command, 0x90, 0x00) })
	go func() { ended <- Serve(t.Context(), ours, card) }()

	const reader = "\x00\x00\x00\x00"
	const apdu = "\x00\x00\x00\x07" + reader
	for _, step := range []struct{ send, want string }{
		{"", "\x00\x00\x00\x01" + reader + "\x00\x00\x00\x0CVSCD\x00\x00\x00\x02\x00\x00\x00\x00"},
		{"", "\x00\x00\x00\x03" + reader + "\x00\x00\x00\x00"},
		{"", "\x00\x00\x00\x05" + reader + "\x00\x00\x00\x04\x3B\x80\x01\x81"},
		{"\x00\x00\x00\x02" + reader + "\x00\x00\x00\x04\x00\x00\x00\x00", ""}, // an acknowledgement
		{apdu + "\x00\x00\x00\x02ab", apdu + "\x00\x00\x00\x04ab\x90\x00"},
	} {
		if step.send != "" {
			_, _ = io.WriteString(qemu, step.send) // a failure shows below
		}
		got := make([]byte, len(step.want))
		if _, err := io.ReadFull(qemu, got); err != nil || string(got) != step.want {
			t.Fatalf("got % X (%v), want % X", got, err, step.want)
		}
	}
	qemu.Close()
	if err := <-ended; !errors.Is(err, io.EOF) {
		t.Errorf("it ended with %v", err)
	}
}

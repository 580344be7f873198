package usbredir

import (
	"bytes"
	"context"
	"encoding/hex"
	"io"
	"net"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
)

// echoDevice sends each transfer back, after it has announced it.
var echoDevice = Device{
	Vendor: 0x1234, Product: 0x5678, Release: 0x0102, Name: "Pi", Class: 0x0B, ClassDescriptor: []byte{3, 0x21, 0xAA},
	Run: func(ctx context.Context, usb Endpoints) {
		var interrupt, in chan<- []byte
		var data []byte
		for {
			select {
			case data = <-usb.Out:
				interrupt, in = usb.Interrupt, usb.In
			case <-usb.Reset:
				data, in = []byte{0xFF}, usb.In
			case interrupt <- []byte{0x50}:
				interrupt = nil
			case in <- data:
				in = nil
			case <-ctx.Done():
				return
			}
		}
	},
}

// guest plays QEMU.
type guest struct {
	t     *testing.T
	conn  net.Conn
	ended chan error
}

func unhex(digits string) []byte {
	data, err := hex.DecodeString(strings.ReplaceAll(digits, " ", ""))
	if err != nil {
		panic(err)
	}
	return data
}

func connect(t *testing.T, capabilities byte) *guest {
	ours, theirs := net.Pipe()
	g := &guest{t, ours, make(chan error, 1)}
	go func() { g.ended <- Serve(t.Context(), theirs, echoDevice) }()
	greeting := make([]byte, 80)
	_, err := io.ReadFull(ours, greeting)
	if err != nil || !bytes.HasPrefix(greeting, unhex("00000000 44000000 00000000")) || greeting[76] != 0x72 {
		t.Fatalf("the hello is % X: %v", greeting, err)
	}
	greeting[76] = capabilities
	if _, err := ours.Write(greeting); err != nil {
		t.Fatal(err)
	}
	return g
}

func (g *guest) send(kind packetType, id uint64, digits string) {
	g.t.Helper()
	if err := writePacket(g.conn, kind, id, unhex(digits), nil); err != nil {
		g.t.Fatal(err)
	}
}

// want checks the start of the next packet's body, and returns all of it.
func (g *guest) want(kind packetType, id uint64, start string) []byte {
	g.t.Helper()
	p, err := readPacket(g.conn)
	if err != nil || p.Type != kind || p.ID != id || !bytes.HasPrefix(p.body, unhex(start)) {
		g.t.Fatalf("got %+v % X (%v), want type %d, id %d and %s", p.header, p.body, err, kind, id, start)
	}
	return p.body
}

func withGuest(t *testing.T, test func(g *guest)) {
	synctest.Test(t, func(t *testing.T) {
		g := connect(t, 0xFF)
		info := g.want(endpointInfo, 0, "00 02 FF")
		if len(info) != 160 || !slices.Equal(info[16:20], []byte{typeControl, typeInvalid, typeBulk, typeInterrupt}) {
			t.Fatalf("the endpoints are % X", info)
		}
		g.want(interfaceInfo, 0, "01000000")
		g.want(deviceConnect, 0, "01 000000 3412 7856 0201")
		test(g)
	})
}

func TestDescriptors(t *testing.T) {
	withGuest(t, func(g *guest) {
		for request, answer := range map[string]string{
			"80 06 80 77 0001 0000 4000": "80 06 80 00 0001 0000 1200  12 01 0002 000000 40 3412 7856 0201 01 02 00 01",
			"80 06 80 00 0002 0000 0400": "80 06 80 00 0002 0000 0400  09 02 2A00",
			"80 06 80 00 0002 0000 FF00": "80 06 80 00 0002 0000 2A00  09 02 2A00 01 01 00 80 32" +
				"09 04 00 00 03 0B 00 00 03  0321AA  07 05 01 02 4000 00  07 05 82 02 4000 00  07 05 83 03 0800 10",
			"80 06 80 00 0003 0000 FF00": "80 06 80 00 0003 0000 0400  04 03 0904",
			"80 06 80 00 0203 0904 FF00": "80 06 80 00 0203 0904 0600  06 03 5000 6900",
			"80 06 80 00 0903 0904 FF00": "80 06 80 04 0903 0904 0000", // no such string
			"80 03 A1 00 0000 0000 FF00": "80 03 A1 04 0000 0000 0000", // a request of the class
		} {
			g.send(controlPacket, 1<<40, request)
			g.want(controlPacket, 1<<40, answer)
		}
	})
}

func TestTransfers(t *testing.T) {
	withGuest(t, func(g *guest) {
		g.send(bulkPacket, 1, "82 00 0000 00000000 0100") // for 65,536 bytes
		g.send(cancelDataPacket, 1, "")
		g.want(bulkPacket, 1, "82 01 0000")

		g.send(bulkPacket, 2, "01 77 0300 00000000 0000 AABBCC")
		g.want(bulkPacket, 2, "01 00 0300 00000000 0000")
		g.send(bulkPacket, 3, "82 00 0000 00000000 0100")
		g.want(bulkPacket, 3, "82 00 0300 00000000 0000 AABBCC")
		g.send(cancelDataPacket, 3, "") // too late, and so without an answer

		g.send(startInterruptReceiving, 4, "83")
		g.want(interruptReceivingStatus, 4, "00 83")
		g.want(interruptPacket, 0, "83 00 0100 50")
		g.send(stopInterruptReceiving, 5, "83")
		g.want(interruptReceivingStatus, 5, "00 83")

		g.send(bulkPacket, 6, "82 00 0100 00000000 0000")
		g.send(bulkPacket, 7, "01 00 0200 00000000 0000 DDEE")
		g.want(bulkPacket, 7, "01 00 0200")
		g.want(bulkPacket, 6, "82 06 0100 00000000 0000 DD") // more than was asked for

		g.send(reset, 0, "")
		g.send(bulkPacket, 8, "82 00 0100 00000000 0000")
		g.want(bulkPacket, 8, "82 00 0100 00000000 0000 FF")
	})
}

func TestWhatItCannotServe(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		if err := <-connect(t, 0x12).ended; !strings.Contains(err.Error(), "capabilities") {
			t.Errorf("a guest without long ids got: %v", err)
		}
	})
	withGuest(t, func(g *guest) {
		const isoPacket = 102
		g.send(isoPacket, 1, "")
		if err := <-g.ended; !strings.Contains(err.Error(), "type 102") {
			t.Errorf("an isochronous packet got: %v", err)
		}
	})
}

package link

import (
	"bufio"
	"encoding/binary"
	"errors"
	"net"
)

// maxPacketSize is above every request and reply that is within the limits.
const maxPacketSize = 2<<20 + 256<<10

// trimmer cuts oversized PUBLISH packets short as they are read. paho would
// allocate up to 256 MiB for one, and its own limit drops the connection, which
// a retained message would then do for ever. Cut short, the message is
// acknowledged and can be refused like any other that is too large.
type trimmer struct {
	net.Conn
	in *bufio.Reader

	header     []byte // of the current packet, still to be handed over
	pass, skip int    // bytes of its body to hand over, and then to drop
}

func newTrimmer(conn net.Conn) *trimmer { return &trimmer{Conn: conn, in: bufio.NewReader(conn)} }

func (t *trimmer) Read(p []byte) (int, error) {
	if len(t.header) == 0 && t.pass == 0 {
		if err := t.nextPacket(); err != nil {
			return 0, err
		}
	}
	if len(t.header) > 0 {
		n := copy(p, t.header)
		t.header = t.header[n:]
		return n, nil
	}
	n, err := t.in.Read(p[:min(len(p), t.pass)])
	t.pass -= n
	return n, err
}

// nextPacket reads a fixed header (MQTT 3.1.1 §2.2), whose length is a varint.
func (t *trimmer) nextPacket() error {
	const publish, maxLength = 3, 1<<28 - 1
	skipped, err := t.in.Discard(t.skip)
	if t.skip -= skipped; err != nil {
		return err
	}
	kind, err := t.in.ReadByte()
	if err != nil {
		return err
	}
	length, err := binary.ReadUvarint(t.in)
	if err != nil {
		return err
	}
	if length > maxLength || length > maxPacketSize && kind>>4 != publish {
		return errors.New("the broker sent a malformed packet")
	}
	t.pass = int(min(length, maxPacketSize))
	t.skip = int(length) - t.pass
	t.header = binary.AppendUvarint([]byte{kind}, uint64(t.pass))
	return nil
}

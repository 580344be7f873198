package link

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"time"
)

const (
	// maxPacketSize is above every request and plain reply that is within the limits.
	maxPacketSize = 2<<20 + 256<<10

	// A useless message is given up if, after measureFor, its rest would take longer than maxUselessWait.
	measureFor     = 3 * time.Second
	maxUselessWait = 30 * time.Second
	maxTopicSize   = 1024
)

// ClogError ends a connection on which a useless message would have kept all others waiting.
type ClogError struct {
	Topic    string
	Size     int
	Retained bool
}

func (e *ClogError) Error() string {
	return fmt.Sprintf("a message of %d bytes on %.200q blocks the line", e.Size, e.Topic)
}

// trimmer cuts oversized PUBLISH packets short as they are read. paho would
// allocate up to 256 MiB for one, and its own limit drops the connection, which
// a retained message would then do for ever. Cut short, the message is
// acknowledged and can be refused like any other that is too large.
type trimmer struct {
	in         *bufio.Reader
	maxPayload int
	// useless is [Options.Useless].
	useless      func(size int, retained bool) bool
	onPingAnswer func()
	onPacketEnd  func()
	onClog       func(error)
	// busy runs while a large packet arrives.
	busy *stopwatch

	header     []byte // of the current packet, still to be handed over
	pass, skip int    // bytes of its body to hand over, and then to drop
	large      bool
	// unwanted is set while the current packet is a useless one, which began to arrive at began.
	unwanted *ClogError
	began    time.Time
	givenUp  bool
}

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
	p = p[:min(len(p), t.pass)]
	if t.clogs() { // the start is handed over all the same, so that its sender can be answered
		clear(p)
		t.pass -= len(p)
		return len(p), nil
	}
	n, err := t.in.Read(p)
	t.pass -= n
	return n, err
}

// clogs reports whether the current packet is useless and too slow to wait for.
func (t *trimmer) clogs() bool {
	if t.unwanted == nil || t.givenUp {
		return t.givenUp
	}
	took := time.Since(t.began)
	left := t.pass + t.skip
	done := t.unwanted.Size - left
	t.givenUp = took >= measureFor && done > 0 && took.Seconds()*float64(left) > maxUselessWait.Seconds()*float64(done)
	return t.givenUp
}

// nextPacket reads a fixed header (MQTT 3.1.1 §2.2), whose length is a varint.
func (t *trimmer) nextPacket() error {
	const (
		publish    = 3
		pingAnswer = 13
		maxLength  = 1<<28 - 1
	)
	if err := t.finishPacket(); err != nil {
		return err
	}
	first, err := t.in.ReadByte()
	if err != nil {
		return err
	}
	length, err := binary.ReadUvarint(t.in)
	if err != nil {
		return err
	}
	kind := first >> 4
	if length > maxLength || length > maxPacketSize && kind != publish {
		return errors.New("the broker sent a malformed packet")
	}
	t.pass = int(min(length, uint64(max(maxPacketSize, t.maxPayload+maxTopicSize))))
	t.skip = int(length) - t.pass
	t.header = binary.AppendUvarint([]byte{first}, uint64(t.pass))
	switch {
	case kind == pingAnswer:
		t.onPingAnswer()
	case kind == publish && length > largePayload:
		return t.beginLargeMessage(first, int(length))
	}
	return nil
}

func (t *trimmer) finishPacket() error {
	for t.skip > 0 && !t.clogs() {
		skipped, err := t.in.Discard(min(t.skip, t.in.Size()))
		t.skip -= skipped
		if err != nil {
			return err
		}
	}
	if t.givenUp {
		t.onClog(t.unwanted)
		return t.unwanted
	}
	if t.large {
		t.busy.stop()
	}
	t.large = false
	t.unwanted = nil
	t.onPacketEnd()
	return nil
}

// beginLargeMessage looks at the variable header of a PUBLISH (§3.3.2): a topic with its length, and above QoS 0 an id.
func (t *trimmer) beginLargeMessage(first byte, length int) error {
	const (
		retainFlag = 0x01
		qosFlags   = 0x06
		idSize     = 2
	)
	t.large = true
	t.began = time.Now()
	t.busy.start()
	start, err := t.in.Peek(2 + maxTopicSize + idSize)
	if err != nil {
		return err
	}
	topicSize := int(binary.BigEndian.Uint16(start))
	payloadSize := length - 2 - topicSize
	if first&qosFlags != 0 {
		payloadSize -= idSize
	}
	retained := first&retainFlag != 0
	if t.useless != nil && t.useless(payloadSize, retained) {
		topic := start[2:][:min(topicSize, maxTopicSize)]
		t.unwanted = &ClogError{Topic: string(topic), Size: length, Retained: retained}
	}
	return nil
}

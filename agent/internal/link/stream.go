package link

import (
	"bytes"
	"errors"
	"io"
	"net"
	"sync"
	"time"
)

var pingPacket = []byte{0xC0, 0}

// stream is what paho reads and writes, a whole packet with each write. It keeps track of pings, paho's and ours.
type stream struct {
	net.Conn
	in *trimmer
	// writing is a lock that may be held for minutes.
	writing chan struct{}

	mu        sync.Mutex
	pings     pings
	packetEnd time.Time
}

// pings is how the exchange of pings stands.
type pings struct {
	lastWrite time.Time
	// open has the times of those that are not answered yet.
	open []time.Time
	// lastSent is when the latest went out, and lastAnswered when the latest with an answer did.
	lastSent, lastAnswered time.Time
}

func (s *stream) Read(p []byte) (int, error) {
	n, err := s.in.Read(p)
	if errors.Is(err, net.ErrClosed) { // paho would take that for its own doing, and leave its goroutines running
		return n, io.ErrClosedPipe
	}
	return n, err
}

func (s *stream) Write(packet []byte) (int, error) {
	s.writing <- struct{}{}
	defer func() { <-s.writing }()
	s.noteWrite(packet)
	return s.Conn.Write(packet)
}

// SetWriteDeadline ignores paho's, which is the same for every size of packet.
func (s *stream) SetWriteDeadline(time.Time) error { return nil }

func (s *stream) noteWrite(packet []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.pings.lastWrite = time.Now()
	if bytes.Equal(packet, pingPacket) {
		s.pings.lastSent = s.pings.lastWrite
		s.pings.open = append(s.pings.open, s.pings.lastWrite)
	}
}

func (s *stream) notePingAnswer() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.pings.open) > 0 {
		s.pings.lastAnswered = s.pings.open[0]
		s.pings.open = s.pings.open[1:]
	}
}

func (s *stream) notePacketEnd() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.packetEnd = time.Now()
}

func (s *stream) lastPacketEnd() time.Time {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.packetEnd
}

func (s *stream) pingState() pings {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.pings
}

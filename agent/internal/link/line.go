package link

import (
	"errors"
	"net"
	"slices"
	"sync/atomic"
	"syscall"
	"time"
)

// line is the TCP socket under a connection. It shows whether bytes move, which packets do only at their end.
type line struct {
	net.Conn
	opened  time.Time
	heard   atomic.Int64 // when the last byte came, as the time since opened
	written atomic.Int64
	// paced keeps about a second of data on its way. TCP would else fill a slow line's queues,
	// which can hold minutes, and every other connection of the site would wait in them.
	paced atomic.Bool
}

// delivery is what the kernel knows of the bytes that were written.
type delivery struct {
	// taken is how many the peer has acknowledged. The peer may be a proxy, which has yet to pass them on.
	taken int64
	// unanswered is how long the kernel has been sending again without an answer.
	unanswered time.Duration
}

func newLine(socket net.Conn) *line { return &line{Conn: socket, opened: time.Now()} }

func (l *line) Read(p []byte) (int, error) {
	n, err := l.Conn.Read(p)
	if n > 0 {
		l.heard.Store(int64(time.Since(l.opened)))
	}
	return n, err
}

func (l *line) Write(p []byte) (int, error) {
	const piece = 16 << 10
	socket, isTCP := l.Conn.(*net.TCPConn)
	if !isTCP || !l.paced.Load() {
		l.written.Add(int64(len(p)))
		return l.Conn.Write(p)
	}
	total := 0
	for some := range slices.Chunk(p, piece) {
		_ = socket.SetWriteBuffer(l.halfASecond()) // Linux doubles it; a failure costs only the pacing
		l.written.Add(int64(len(some)))
		n, err := socket.Write(some)
		total += n
		if err != nil {
			return total, err
		}
	}
	return total, nil
}

// halfASecond returns how many bytes the line has carried in that time, on average.
func (l *line) halfASecond() int {
	const (
		least = 8 << 10
		most  = 4 << 20
	)
	age := max(time.Since(l.opened), 100*time.Millisecond)
	perSecond := float64(l.delivery().taken) / age.Seconds()
	return int(min(max(perSecond/2, least), most))
}

// SyscallConn implements [syscall.Conn].
func (l *line) SyscallConn() (syscall.RawConn, error) {
	if socket, ok := l.Conn.(syscall.Conn); ok {
		return socket.SyscallConn()
	}
	return nil, errors.ErrUnsupported
}

func (l *line) lastHeard() time.Time { return l.opened.Add(time.Duration(l.heard.Load())) }

// delivery takes all that was written for taken, where the kernel does not tell.
func (l *line) delivery() delivery {
	if raw, err := l.SyscallConn(); err == nil {
		if known, ok := kernelDelivery(raw); ok {
			return known
		}
	}
	return delivery{taken: l.written.Load()}
}

// drop discards what is unsent, which would else go on taking a slow line from the next connection.
func (l *line) drop() {
	if socket, ok := l.Conn.(*net.TCPConn); ok {
		_ = socket.SetLinger(0) // it may be closed already
	}
	l.Close()
}

// Package quickack keeps a TCP connection from delaying its acknowledgements.
//
// A stock Mosquitto and vpcd both leave Nagle's algorithm on, so their second
// small write waits for our ACK, which Linux holds back for 40 ms. TCP_QUICKACK
// ends that, but the kernel clears it again, so it is set after each read.
package quickack

import (
	"net"
	"syscall"
)

// Wrap returns a connection that acknowledges at once. On other systems than
// Linux, for other protocols than TCP, and if conn is no [syscall.Conn], it behaves as conn does.
func Wrap(conn net.Conn) net.Conn {
	tcp, ok := conn.(syscall.Conn)
	if !ok {
		return conn
	}
	raw, err := tcp.SyscallConn()
	if err != nil {
		return conn
	}
	return &eagerConn{Conn: conn, raw: raw}
}

type eagerConn struct {
	net.Conn
	raw syscall.RawConn
}

func (c *eagerConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	_ = c.raw.Control(acknowledgeNow) // a failure costs only speed
	return n, err
}

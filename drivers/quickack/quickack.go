// Package quickack keeps a TCP connection from delaying its acknowledgements.
//
// Deprecated: The drivers and the gateway tune their own sockets, so their users need no such package.
// It keeps working, and gains nothing.
package quickack

import (
	"net"

	"apdugate/internal/quickack"
)

// Wrap returns a connection that acknowledges at once. On other systems than
// Linux, for other protocols than TCP, and if conn is no [syscall.Conn], it behaves as conn does.
func Wrap(conn net.Conn) net.Conn {
	return quickack.Wrap(conn)
}

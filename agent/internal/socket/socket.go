// Package socket opens Unix sockets, on Linux also those in a folder whose path
// is too long for a socket's address.
package socket

import (
	"context"
	"net"
	"os"
	"sync"
)

// Dial connects to the socket at path.
func Dial(ctx context.Context, path string) (net.Conn, error) {
	address, release, err := addressOf(path)
	if err != nil {
		return nil, err
	}
	defer release()
	return new(net.Dialer).DialContext(ctx, "unix", address)
}

// Listen makes a socket at path. Closing the listener removes it.
func Listen(ctx context.Context, path string) (net.Listener, error) {
	address, release, err := addressOf(path)
	if err != nil {
		return nil, err
	}
	defer release()
	inner, err := new(net.ListenConfig).Listen(ctx, "unix", address)
	if err != nil {
		return nil, err
	}
	inner.(*net.UnixListener).SetUnlinkOnClose(false) // by then the address may name another folder
	return listener{inner, sync.OnceFunc(func() { os.Remove(path) })}, nil
}

type listener struct {
	net.Listener
	remove func()
}

// Close removes the file first, so that it cannot take that of a successor.
func (l listener) Close() error {
	l.remove()
	return l.Listener.Close()
}

package quickack

import (
	"net"
	"reflect"
	"testing"

	"apdugate/internal/quickack"
)

func TestWrapForwards(t *testing.T) {
	for _, conn := range []net.Conn{new(net.TCPConn), dial(t)} {
		if got, want := reflect.TypeOf(Wrap(conn)), reflect.TypeOf(quickack.Wrap(conn)); got != want {
			t.Errorf("Wrap returns a %v, want a %v", got, want)
		}
	}
}

func dial(t *testing.T) net.Conn {
	t.Helper()
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { listener.Close() })
	conn, err := new(net.Dialer).DialContext(t.Context(), "tcp", listener.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { conn.Close() })
	return conn
}

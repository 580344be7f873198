package quickack_test

import (
	"net"
	"syscall"
	"testing"

	"apdugate/internal/quickack"
)

func TestAcknowledgementsAreQuickAfterEachRead(t *testing.T) {
	check := func(err error) {
		if err != nil {
			t.Fatal(err)
		}
	}
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	check(err)
	defer listener.Close()
	ours, err := new(net.Dialer).DialContext(t.Context(), "tcp", listener.Addr().String())
	check(err)
	defer ours.Close()
	theirs, err := listener.Accept()
	check(err)
	defer theirs.Close()
	raw, err := ours.(*net.TCPConn).SyscallConn()
	check(err)

	_, err = theirs.Write([]byte{1})
	check(err)
	check(raw.Control(func(fd uintptr) { check(syscall.SetsockoptInt(int(fd), syscall.IPPROTO_TCP, syscall.TCP_QUICKACK, 0)) })) // as the kernel does in a dialogue
	_, err = quickack.Wrap(ours).Read(make([]byte, 1))
	check(err)
	check(raw.Control(func(fd uintptr) {
		if quick, err := syscall.GetsockoptInt(int(fd), syscall.IPPROTO_TCP, syscall.TCP_QUICKACK); quick != 1 {
			t.Errorf("TCP_QUICKACK is %d, %v", quick, err)
		}
	}))
}

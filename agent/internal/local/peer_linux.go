package local

import (
	"cmp"
	"errors"
	"net"
	"syscall"
)

func peerOf(socket net.Conn) (uid int, err error) {
	unix, ok := socket.(*net.UnixConn)
	if !ok {
		return 0, errors.ErrUnsupported
	}
	raw, err := unix.SyscallConn()
	if err != nil {
		return 0, err
	}
	var credentials *syscall.Ucred
	var askErr error
	err = raw.Control(func(fd uintptr) {
		credentials, askErr = syscall.GetsockoptUcred(int(fd), syscall.SOL_SOCKET, syscall.SO_PEERCRED)
	})
	if err = cmp.Or(err, askErr); err != nil {
		return 0, err
	}
	return int(credentials.Uid), nil
}

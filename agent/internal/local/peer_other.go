//go:build !linux

package local

import (
	"errors"
	"net"
)

func peerOf(net.Conn) (uid int, err error) { return 0, errors.ErrUnsupported }

//go:build !linux

package link

import "syscall"

func kernelDelivery(syscall.RawConn) (delivery, bool) { return delivery{}, false }

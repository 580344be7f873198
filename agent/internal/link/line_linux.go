package link

import (
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

func kernelDelivery(raw syscall.RawConn) (known delivery, ok bool) {
	_ = raw.Control(func(fd uintptr) { // ok stays false for a closed socket
		info, err := unix.GetsockoptTCPInfo(int(fd), unix.IPPROTO_TCP, unix.TCP_INFO)
		if err != nil || info.Bytes_acked == 0 { // an emulator may fill in only the first fields
			return
		}
		ok = true
		known.taken = int64(info.Bytes_acked)
		if info.Retransmits > 0 {
			known.unanswered = time.Duration(info.Last_ack_recv) * time.Millisecond
		}
	})
	return known, ok
}

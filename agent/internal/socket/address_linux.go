package socket

import (
	"fmt"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// maxAddress leaves room for the closing zero.
const maxAddress = len(unix.RawSockaddrUnix{}.Path) - 1

// addressOf names a socket by its folder's descriptor where its path does not fit. That holds until release.
func addressOf(path string) (address string, release func(), err error) {
	if len(path) <= maxAddress {
		return path, func() {}, nil
	}
	folder, err := os.OpenFile(filepath.Dir(path), unix.O_PATH|unix.O_DIRECTORY, 0)
	if err != nil {
		return "", nil, err
	}
	address = fmt.Sprintf("/proc/self/fd/%d/%s", folder.Fd(), filepath.Base(path))
	if len(address) > maxAddress {
		folder.Close()
		return "", nil, fmt.Errorf("the file name of %s is too long for a socket", path)
	}
	return address, func() { folder.Close() }, nil
}
